# Sun and Bao's squared integral in 20 dimensions by the backward method, on log-signatures.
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
  steps: 5
  substeps: 20
  batch_size: 1000
  depth: 3
  log_signature: true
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
    learning_rate: 0.003
trainer:
  max_steps: 150
evaluation:
  refine: false
  tolerance: 0.0015
  hedge_paths: 0
  min_paths: 50000
