# Call on the running average of a basket of 5 assets, with 20 exercise dates.
problem:
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args:
      spot: 100.0
      volatility: 0.15
      rate: 0.05
      assets: 5
  payoff:
    class_path: lightning_fbsde.BasketAsian
    init_args:
      kind: call
      strike: 100.0
  maturity: 1.0
  exercise_dates: 20
data:
  steps: 20
  substeps: 2
  batch_size: 128
  depth: 2
  signature_backend: torch
model:
  class_path: lightning_fbsde.BackwardSigSolver
  init_args:
    hidden: [32, 32]
    value_hidden: [32, 32]
    embedding: linear
    embedding_size: 1
    directions: 2
    learning_rate: 0.03
evaluation:
  gap: 0.0014
