# European call under Heston, with the Feller condition broken.
problem:
  process:
    class_path: lightning_fbsde.Heston
    init_args:
      spot: 100.0
      rate: 0.03
      v0: 0.04
      kappa: 1.5
      theta: 0.04
      xi: 0.5
      rho: -0.7
  payoff:
    class_path: lightning_fbsde.Vanilla
    init_args:
      kind: call
      strike: 100.0
  maturity: 1.0
data:
  steps: 25
  substeps: 4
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
