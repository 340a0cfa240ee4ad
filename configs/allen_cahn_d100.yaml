# The Allen-Cahn equation in 100 dimensions: X = sqrt(2) W, f = y - y^3.
problem:
  process:
    class_path: lightning_fbsde.BrownianMotion
    init_args:
      dimension: 100
      volatility: 1.4142135623730951
  payoff:
    class_path: lightning_fbsde.InverseSquaredNorm
  driver:
    class_path: lightning_fbsde.AllenCahn
  maturity: 0.3
data:
  steps: 20
  substeps: 1
  batch_size: 256
  depth: 1
  signature_backend: torch
model:
  class_path: lightning_fbsde.ForwardSigSolver
  init_args:
    optimiser: soap
    learning_rate: 0.05
    hidden: [32, 32]
    value_hidden: [16, 16]
    embedding: linear
    embedding_size: 1
    directions: 0
