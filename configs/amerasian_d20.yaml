# Call on the running average of a basket of 20 assets, with 20 exercise dates.
problem:
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args:
      spot: 100.0
      volatility: 0.15
      rate: 0.05
      assets: 20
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
  batch_size: 256
  depth: 2
model:
  class_path: lightning_fbsde.BackwardSigSolver
  init_args:
    embedding: linear
    embedding_size: 1
trainer:
  max_steps: 500
