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
  payoff:
    class_path: lightning_fbsde.Vanilla
    init_args:
      kind: put
      strike: 1.05
  maturity: 1.0
  exercise_dates: 12
data:
  steps: 60
  substeps: 2
  batch_size: 256
  depth: 3
model:
  class_path: lightning_fbsde.BackwardSigSolver
trainer:
  max_steps: 1000
evaluation:
  refine: false
  max_paths: 400000
