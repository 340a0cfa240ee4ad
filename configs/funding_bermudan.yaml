# Call with 10 exercise dates, whose hedger lends at 2% and borrows at 7%.
problem:
  maturity: 2.0
  exercise_dates: 10
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args:
      spot: 100.0
      volatility: 0.25
      rate: 0.02
      dividend: 0.08
  payoff:
    class_path: lightning_fbsde.Vanilla
    init_args:
      kind: call
      strike: 100.0
  driver:
    class_path: lightning_fbsde.FundingRates
    init_args:
      borrowing_rate: 0.07
