problem:
  process:
    class_path: bender_zhang.Spreading
    init_args: {dimension: 4, strength: 0.4}
  payoff:
    class_path: bender_zhang.Sines
  driver:
    class_path: bender_zhang.Cubic
