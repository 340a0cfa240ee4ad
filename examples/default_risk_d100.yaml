problem:
  maturity: 1.0
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: 100, volatility: 0.2, rate: 0.02, assets: 100}
  payoff:
    class_path: default_risk_d100.LowestPrice
  driver:
    class_path: default_risk_d100.DefaultRisk
