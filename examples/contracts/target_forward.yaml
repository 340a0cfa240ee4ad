# A target redemption forward. Each month pays S - 92 if that is positive, and twice that if not.
# The gains stop at 30 in all, and the contract then ends.
problem:
  maturity: 1Y
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: 100, volatility: 0.12, rate: 0.03, dividend: 0.01}
  payoff:
    class_path: lightning_fbsde.Script
    init_args:
      state: {left: 30, strike: 92}
      events:
        - dates: {every: 1M}
          do: |
            gain = S - strike
            if gain < 0:
                pay(2 * gain)
            elif gain < left:
                pay(gain)
                left = left - gain
            else:
                pay(left)
                stop()
