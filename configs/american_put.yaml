# Put that can be exercised at any time.
problem:
  maturity: 1.0
  exercise_dates: american
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args:
      spot: 36.0
      volatility: 0.2
      rate: 0.06
  payoff:
    class_path: lightning_fbsde.Vanilla
    init_args:
      kind: put
      strike: 40.0
