# A five-year convertible bond with a quarterly coupon of 0.5. The holder may put it back for 100
# after three years, or take 0.8 shares on any coupon date. From two years on, if the share is at
# 150 or more, the issuer may call it.
problem:
  maturity: 5Y
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: 100, volatility: 0.3, rate: 0.04, dividend: 0.02}
  payoff:
    class_path: lightning_fbsde.Script
    init_args:
      state: {ratio: 0.8, trigger: 150}
      events:
        - dates: {every: 3M}
          do: pay(0.5)
        - dates: [3Y]
          do: |
            if holder_chooses():
                pay(100)
                stop()
        - dates: {every: 3M}
          do: |
            if holder_chooses():
                pay(ratio * S)
                stop()
            elif t >= 2 and S >= trigger and issuer_chooses():
                pay(max(100, ratio * S))
                stop()
      exercise: max(100, ratio * S)
