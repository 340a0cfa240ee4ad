# A Phoenix note on the worst of three shares. Each quarter it pays a coupon, and any that were
# missed, if no share is below 70% of its start. It is called if none is below its start. Every
# payment is made five business days after the date that fixes it.
problem:
  today: 2027-01-04
  maturity: 2Y
  holidays: NYSE
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: [100, 50, 80], volatility: [0.25, 0.3, 0.2], rate: 0.04, correlation: 0.5}
  payoff:
    class_path: lightning_fbsde.Script
    init_args:
      state: {initial: [100, 50, 80], coupons: 0}
      events:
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
            pay(100 if worst >= 0.6 else 100 * worst, after="5B")
