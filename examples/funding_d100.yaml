problem:
  maturity: 0.5
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: 100, volatility: 0.2, rate: 0.04, assets: 100}
  payoff:
    class_path: funding_d100.BestOfSpread
    init_args: {low: 120, high: 150}
  driver:
    class_path: lightning_fbsde.FundingRates
    init_args: {borrowing_rate: 0.06}
