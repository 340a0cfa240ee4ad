# A put on the smile of an option chain, whose simulated prices also give the forwards.
problem:
  today: 2027-01-04
  maturity: 2027-07-05
  process:
    class_path: lightning_fbsde.LocalVolatility
    init_args: {spot: 100, rate: 0.03, dividend: implied, quotes: simulated_chain.csv}
  payoff:
    class_path: lightning_fbsde.Vanilla
    init_args: {kind: put, strike: 90}
