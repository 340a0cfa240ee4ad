# Call on the running average of a basket of 100 assets, with 20 exercise dates.
problem:
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args:
      spot: 100.0
      volatility: 0.15
      rate: 0.05
      assets: 100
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
  depth: 1
  signature_backend: torch
model:
  class_path: lightning_fbsde.BackwardSigSolver
  init_args:
    optimiser: soap
    learning_rate: 0.05
    hidden: [16, 16]
    value_hidden: [16, 16]
    embedding: linear
    embedding_size: 1
    directions: 2
    learn_directions: false
evaluation:
  gap: 0.0005
