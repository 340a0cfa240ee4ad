problem:
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: 100, volatility: 0.2, rate: 0.03}
  payoff:
    class_path: drawdown.DrawdownCall
    init_args: {strike: 15}
data: {steps: 25, substeps: 10}
