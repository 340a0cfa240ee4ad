# Put with 50 exercise dates.
problem:
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args:
      spot: 36.0
      volatility: 0.2
      rate: 0.06
  payoff:
    class_path: lightning_fbsde.Vanilla
    init_args:
      kind: put
      strike: 40.0
  maturity: 1.0
  exercise_dates: 50
data:
  steps: 50
  substeps: 1
  batch_size: 128
  depth: 1
  signature_backend: torch
model:
  class_path: lightning_fbsde.BackwardSigSolver
  init_args:
    optimiser: soap
    learning_rate: 0.05
    hidden: [32, 32]
    value_hidden: [32, 32]
