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
  batch_size: 256
  depth: 1
model:
  class_path: lightning_fbsde.ForwardSigSolver
  init_args:
    embedding: linear
    embedding_size: 1
    directions: 0
trainer:
  max_steps: 600
