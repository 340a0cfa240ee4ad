# Floating-strike lookback call, monitored continuously, by the forward solver.
problem:
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args:
      spot: 1.0
      volatility: 1.0
      rate: 0.01
  payoff:
    class_path: lightning_fbsde.FloatingLookback
    init_args:
      kind: call
      monitoring: continuous
  maturity: 1.0
data:
  steps: 20
  substeps: 4
  batch_size: 256
  depth: 2
  signature_backend: torch
model:
  class_path: lightning_fbsde.ForwardSigSolver
  init_args:
    optimiser: soap
    learning_rate: 0.05
    hidden: [32, 32]
    value_hidden: [32, 32]
    proportional: true
