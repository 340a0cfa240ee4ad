# A Hamilton-Jacobi-Bellman equation in 100 dimensions: X = sqrt(2) W, f = -|z|^2 / 2.
problem:
  process:
    class_path: lightning_fbsde.BrownianMotion
    init_args:
      dimension: 100
      volatility: 1.4142135623730951
  payoff:
    class_path: lightning_fbsde.LogSquaredNorm
  driver:
    class_path: lightning_fbsde.QuadraticDriver
  maturity: 1.0
data:
  steps: 50
  substeps: 1
  batch_size: 128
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
