# A one-year call at 5 on the first price less the second.
problem:
  maturity: 1Y
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: [100, 95], volatility: [0.3, 0.2], correlation: 0.5, rate: 0.03}
  payoff:
    class_path: lightning_fbsde.Script
    init_args:
      exercise: max(S[0] - S[1] - 5, 0)
