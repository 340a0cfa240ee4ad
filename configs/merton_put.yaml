# American put on a share that crashes once in ten years, by about 55%.
problem:
  maturity: 0.25
  exercise_dates: american
  process:
    class_path: lightning_fbsde.Merton
    init_args:
      spot: 100.0
      volatility: 0.15
      rate: 0.05
      jump_intensity: 0.1
      jump_mean: -0.9
      jump_volatility: 0.45
  payoff:
    class_path: lightning_fbsde.Vanilla
    init_args:
      kind: put
      strike: 100.0
