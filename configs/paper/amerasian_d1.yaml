# Sun and Bao's Amerasian call on 1 asset. Their figure is `upper`, the max-projection.
problem:
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args:
      spot: 100.0
      volatility: 0.15
      rate: 0.05
      assets: 1
  payoff:
    class_path: lightning_fbsde.BasketAsian
    init_args:
      kind: call
      strike: 100.0
  maturity: 1.0
  exercise_dates: 20
data:
  steps: 20
  substeps: 50
  batch_size: 1000
  depth: 3
  raw_path: true
model:
  class_path: lightning_fbsde.BackwardSigSolver
  init_args:
    hidden: [64, 64]
    value_hidden: [16]
    activation: relu
    share_weights: false
    state_inputs: false
    asset_increments: false
    directions: 0
    learning_rate: 0.005
    tighten: false
trainer:
  max_steps: 300
evaluation:
  refine: false
  dual_bound: max_projection
  tolerance: 0.001
  max_paths: 100000
  hedge_paths: 0
  min_paths: 50000
