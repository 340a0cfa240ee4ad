# A three-year convertible bond with a coupon of 1.5 every six months. On each coupon date the
# holder may take 0.9 shares for it. At maturity it pays the larger of those and 100.
problem:
  maturity: 3Y
  exercise_dates: {every: 6M}
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: 100, volatility: 0.3, rate: 0.04, dividend: 0.05}
  payoff:
    class_path: lightning_fbsde.Script
    init_args:
      state: {ratio: 0.9, redemption: 0}
      events:
        - dates: {every: 6M}
          do: pay(1.5)
        - dates: 1
          do: redemption = 100
      exercise: max(ratio * S, redemption)
