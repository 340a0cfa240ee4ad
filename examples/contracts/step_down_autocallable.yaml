# A two-year note on the worst of three assets, observed quarterly. It is called
# at a trigger that starts at 100% and falls by 2.5 points a quarter, and then pays 100 and 2 for
# each quarter so far. If never called, it repays 100, or the worst performance if any asset has
# touched 60% of its spot.
problem:
  maturity: 2Y
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: [100, 50, 80], volatility: [0.25, 0.3, 0.2], correlation: 0.5, rate: 0.03}
  payoff:
    class_path: lightning_fbsde.Script
    init_args:
      state: {initial: [100, 50, 80], trigger: 1, coupons: 0, breached: 0}
      events:
        - touch: {low: [60, 30, 48]}
          do: breached = 1
        - dates: {every: 3M}
          do: |
            coupons += 2
            if min(S / initial) >= trigger:
                pay(100 + coupons)
                stop()
            trigger -= 0.025
        - dates: 1
          do: pay(100 * min(min(S / initial), 1) if breached else 100)
