# A note on the worst of 5 assets, which the issuer may end on any coupon date. For 2 to 30 assets,
# change the process.
problem:
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args:
      spot: 100.0
      volatility: 0.2
      correlation: 0.6
      proportional_dividends: {0.5: 0.05}
      assets: 5
  payoff:
    class_path: lightning_fbsde.ReverseConvertible
    init_args:
      coupon_dates: 12
      coupon: 0.5833333333333334
      barrier: 0.7
      monitoring: 252
  maturity: 1.0
  exercise_dates: 12
  exercised_by: issuer
evaluation:
  tolerance: 0.0002
  gap: 0.0004
