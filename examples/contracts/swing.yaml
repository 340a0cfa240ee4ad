# A take-or-pay swing. In each of 52 weeks the holder may buy one unit for 100, up to 20 times.
# Each use short of 10 costs 8 at maturity.
problem:
  maturity: 1Y
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: 100, volatility: 0.4, rate: 0.03, dividend: 0.06}
  payoff:
    class_path: lightning_fbsde.Script
    init_args:
      state: {used: 0, least: 10, most: 20, strike: 100}
      events:
        - dates: 52
          do: |
            if used < most and holder_chooses():
                used += 1
                pay(S - strike)
        - dates: 1
          do: pay(-8 * max(least - used, 0))
