problem:
  process:
    class_path: regulator.Ring
    init_args: {size: 25}
  payoff:
    class_path: regulator.SquaredNorm
