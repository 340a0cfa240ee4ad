# Call on the best of 5 assets, with 9 exercise dates.
problem:
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args:
      spot: 100.0
      volatility: 0.2
      rate: 0.05
      dividend: 0.1
      assets: 5
  payoff:
    class_path: lightning_fbsde.MaxCall
    init_args:
      strike: 100.0
  maturity: 3.0
  exercise_dates: 9
