# The best expected value of fractional Brownian motion, stopped at one of 100 dates. Stopping
# today gives 0, as waiting to the end does, so it needs no date of its own.
problem:
  process:
    class_path: lightning_fbsde.FractionalBrownianMotion
    init_args:
      hurst: 0.1
      forecasts: 7  # With 0, the networks need data.depth 1 and data.memory to see the past.
  payoff:
    class_path: lightning_fbsde.StateValue
  maturity: 1.0
  exercise_dates: 100
data:
  steps: 100
  substeps: 1
  batch_size: 128
  depth: 0
model:
  class_path: lightning_fbsde.BackwardSigSolver
  init_args:
    optimiser: soap
    learning_rate: 0.05
    hidden: [32, 32]
    value_hidden: [64, 64]
evaluation:
  absolute_tolerance: 0.0005
  gap: 0.002
