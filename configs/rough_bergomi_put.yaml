# Put with 12 exercise dates under rough Bergomi, on 120 fine steps.
problem:
  process:
    class_path: lightning_fbsde.RoughBergomi
    init_args:
      spot: 1.0
      rate: 0.05
      forward_variance: 0.09
      hurst: 0.1
      eta: 1.9
      rho: -0.9
      forecasts: 3
  payoff:
    class_path: lightning_fbsde.Vanilla
    init_args:
      kind: put
      strike: 1.05
  maturity: 1.0
  exercise_dates: 12
data:
  steps: 12
  substeps: 10
  batch_size: 128
  depth: 0
model:
  class_path: lightning_fbsde.BackwardSigSolver
  init_args:
    optimiser: soap
    learning_rate: 0.05
    hidden: [32, 32]
    value_hidden: [64, 64]
    inner_paths: 16
evaluation:
  refine: false
  tolerance: 0.001
  gap: 0.0007
  max_paths: 1500000
