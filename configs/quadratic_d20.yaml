# The squared time integral of the sum of 20 Brownian motions. The exact value is 20/3.
problem:
  process:
    class_path: lightning_fbsde.BrownianMotion
    init_args:
      dimension: 20
  payoff:
    class_path: lightning_fbsde.SquaredIntegral
  driver:
    class_path: lightning_fbsde.ZeroDriver
  maturity: 1.0
data:
  steps: 10
  substeps: 2
  batch_size: 256
  depth: 2
  signature_backend: torch
model:
  class_path: lightning_fbsde.BackwardSigSolver
  init_args:
    optimiser: soap
    learning_rate: 0.05
    hidden: [32, 32]
    value_hidden: [16, 16]
    embedding: linear
    embedding_size: 1
