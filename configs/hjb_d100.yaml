# A Hamilton-Jacobi-Bellman equation in 100 dimensions: X = sqrt(2) W, f = -|z|^2 / 2.
problem:
  process:
    class_path: lightning_fbsde.BrownianMotion
    init_args:
      dimension: 100
      volatility: 1.4142135623730951
  payoff:
    class_path: lightning_fbsde.LogSquaredNorm
  driver:
    class_path: lightning_fbsde.QuadraticDriver
  maturity: 1.0
