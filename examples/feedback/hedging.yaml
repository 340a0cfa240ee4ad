problem:
  maturity: 0.25
  process:
    class_path: hedging.Hedger
    init_args:
      premium: 3.7
      market:
        class_path: lightning_fbsde.RoughBergomi
        init_args: {spot: 100, forward_variance: 0.04, hurst: 0.1, eta: 1.5, rho: -0.7}
  payoff:
    class_path: hedging.SquaredError
    init_args: {strike: 100}
# A squared error has heavy tails, and no hedge removes them in an incomplete market.
evaluation: {tolerance: 0.005, gap: 0.1}
