# A one-year call at 100, knocked out if the price touches 90 between three and nine months.
problem:
  maturity: 1Y
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: 100, volatility: 0.25, rate: 0.05}
  payoff:
    class_path: lightning_fbsde.Script
    init_args:
      events:
        - touch: {low: 90}
          between: [3M, 9M]
          do: stop()
      exercise: max(S - 100, 0)
