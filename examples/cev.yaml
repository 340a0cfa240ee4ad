problem:
  process:
    class_path: cev.CEV
    init_args: {spot: 100, rate: 0, alpha: 2, beta: 0.5}
  payoff:
    class_path: lightning_fbsde.Vanilla
    init_args: {kind: put, strike: [90, 100, 110]}
data: {steps: 20, substeps: 10}
