# A call struck at the mean of the last 10 of 50 daily fixings, which can be exercised on any of them.
problem:
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: 100, volatility: 0.3, rate: 0.05}
  payoff:
    class_path: lightning_fbsde.MovingAverage
    init_args: {kind: call, window: 10, fixings: 50}
  maturity: 0.2
  exercise_dates: 50
