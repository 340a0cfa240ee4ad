# One market for every trade of trades.csv. The names and the prices are made up.
problem:
  today: 2027-04-05
  holidays: XNYS
  names: [A, B, C]
  fixings: fixings.csv
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args:
      spot: [101.0, 48.43, 73.48]
      volatility: [0.25, 0.35, 0.2]
      rate: 0.03
      dividend: [0.01, 0, 0.02]
      correlation: [[1, 0.5, 0.3], [0.5, 1, 0.4], [0.3, 0.4, 1]]
evaluation:
  greeks: [delta, vega]
  exposure: true
