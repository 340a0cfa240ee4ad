# A digital: 10 in six months if the price is then above 105.
problem:
  maturity: 6M
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: 100, volatility: 0.25, rate: 0.05}
  payoff:
    class_path: lightning_fbsde.Script
    init_args:
      state: {strike: 105}
      events:
        - dates: 1  # One date: the maturity.
          do: pay(10 if S > strike else 0)
