# A three-month call at 100, knocked out by five closes in a row below 95, of 63.
problem:
  maturity: 3M
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: 100, volatility: 0.2, rate: 0.02}
  payoff:
    class_path: lightning_fbsde.Script
    init_args:
      state: {below: 0}
      events:
        - dates: 63
          do: |
            below = below + 1 if S < 95 else 0
            if below >= 5:
                stop()
      exercise: max(S - 100, 0)
