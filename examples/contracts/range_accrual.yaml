# A one-year note. Each quarter pays 2 times the share of its New York closes that lay between 90
# and 110. The nominal of 100 is repaid at maturity.
problem:
  today: 2027-01-04
  maturity: 1Y
  holidays: XNYS
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: 100, volatility: 0.2, rate: 0.04}
  payoff:
    class_path: lightning_fbsde.Script
    init_args:
      state: {inside: 0, closes: 0}
      events:
        - dates: {every: 1B}
          do: |
            closes += 1
            inside += 90 <= S <= 110
        - dates: {every: 3M}
          do: |
            pay(2 * inside / closes)
            inside = closes = 0
        - dates: 1
          do: pay(100)
