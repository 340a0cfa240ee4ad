# A Phoenix note on the worst of its assets. It is struck on its trade date, and observed quarterly.
problem:
  payoff:
    class_path: lightning_fbsde.Script
    init_args:
      state: {initial: 1, coupons: 0}
      events:
        - dates: [0]
          do: initial = S
        - dates: {every: 3M}
          do: |
            coupons += 2.5
            worst = min(S / initial)
            if worst >= 0.7:
                pay(coupons, after="5B")
                coupons = 0
            if worst >= 1:
                pay(100, after="5B")
                stop()
        - dates: 1
          do: |
            worst = min(S / initial)
            pay(100 if worst >= 0.6 else 100 * worst)
