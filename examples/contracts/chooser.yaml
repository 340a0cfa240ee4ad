# After six months the holder picks a call that ends at one year, or a put that ends at nine months.
problem:
  maturity: 1Y
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: 100, volatility: 0.25, rate: 0.03, dividend: 0.01}
  payoff:
    class_path: lightning_fbsde.Script
    init_args:
      state: {is_call: 0}
      events:
        - dates: [6M]
          do: is_call = holder_chooses()
        - dates: [9M]
          do: |
            if not is_call:
                pay(max(95 - S, 0))
                stop()
      exercise: max(S - 110, 0)
