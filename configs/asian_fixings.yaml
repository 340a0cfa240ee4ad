# Call on the average of six fixings, of which two are known.
problem:
  maturity: 1.0
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args:
      spot: 104.0
      volatility: 0.3
      rate: 0.04
  payoff:
    class_path: lightning_fbsde.BasketAsian
    init_args:
      kind: call
      strike: 100.0
      fixings: [0.25, 0.5, 0.75, 1.0]
      past_fixings: [92.0, 97.0]
