# A call that is struck at the money in six months, and expires six months later.
problem:
  maturity: 1Y
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: 100, volatility: 0.25, rate: 0.04, dividend: 0.01}
  payoff:
    class_path: lightning_fbsde.Script
    init_args:
      state: {strike: 0}
      events:
        - dates: [6M]
          do: strike = S
        - dates: 1
          do: pay(max(S - strike, 0))
