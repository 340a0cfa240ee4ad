# A two-year note on the worst of three assets, observed quarterly.
problem:
  maturity: 2.0
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args:
      spot: 100.0
      volatility: [0.25, 0.3, 0.2]
      correlation: 0.5
      rate: 0.03
  payoff:
    class_path: lightning_fbsde.Autocallable
    init_args:
      observations: 8
      trigger: 1.0
      coupon: 2.0
      coupon_barrier: 0.7
      barrier: 0.6
      memory: true
