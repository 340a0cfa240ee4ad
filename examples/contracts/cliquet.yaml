# A cliquet: 100 times the sum of 12 monthly returns, each capped at 2%. The sum is floored at 0.
problem:
  maturity: 1Y
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: 100, volatility: 0.2, rate: 0.03}
  payoff:
    class_path: lightning_fbsde.Script
    init_args:
      state: {total: 0, last: 100, cap: 0.02}
      events:
        - dates: {every: 1M}
          do: |
            total = total + min(S / last - 1, cap)
            last = S
        - dates: 1
          do: pay(100 * max(total, 0))
evaluation: {tolerance: 0.003}
