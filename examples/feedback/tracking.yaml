problem:
  process:
    class_path: tracking.Tracker
    init_args: {hurst: 0.25}
  payoff:  # nothing at maturity
    class_path: lightning_fbsde.Script
    init_args: {exercise: 0}
