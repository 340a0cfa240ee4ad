# A Bermudan put over 100 trading days, which are the 100 fine dates that a process gets by default.
problem:
  process:
    class_path: path_dependent_volatility.PathDependentVolatility
    init_args: {spot: 100, rate: 0.04, past_volatility: 0.2}
  payoff:
    class_path: lightning_fbsde.Vanilla
    init_args: {kind: put, strike: 100}
  maturity: 0.4
  exercise_dates: 10
