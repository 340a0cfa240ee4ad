problem:
  maturity: 0.5
  process:
    class_path: kou.Kou
    init_args:
      spot: 100
      rate: 0.05
      volatility: 0.16
      jumps:
        class_path: kou.DoubleExponential
        init_args: {intensity: 1, chance: 0.4, up: 0.1, down: 0.2}
  payoff:
    class_path: lightning_fbsde.Vanilla
    init_args: {kind: call, strike: 98}
