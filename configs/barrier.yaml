# Down-and-out call, monitored continuously.
problem:
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args:
      spot: 100.0
      volatility: 0.25
      rate: 0.05
  payoff:
    class_path: lightning_fbsde.KnockOut
    init_args:
      kind: call
      strike: 100.0
      barrier: 90.0
      direction: down
      monitoring: continuous
  maturity: 1.0
data:
  steps: 25
  substeps: 1
  batch_size: 256
  depth: 1
  signature_backend: torch
model:
  class_path: lightning_fbsde.BackwardSigSolver
  init_args:
    optimiser: soap
    learning_rate: 0.05
    hidden: [32, 32]
    value_hidden: [16, 16]
