# Sun and Bao's lookback call by the backward method, with the minimum taken on the grid.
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
      monitoring: grid
  maturity: 1.0
data:
  steps: 20
  substeps: 100
  batch_size: 1000
  depth: 3
  raw_path: true
  signature_backend: torch  # The fastest for one asset.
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
    learning_rate: 0.001
    schedule: constant
trainer:
  max_steps: 600
evaluation:
  refine: false
  tolerance: 0.0007
  hedge_paths: 0
  min_paths: 50000
