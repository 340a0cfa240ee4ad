problem:
  process:
    class_path: investor.LogWealth
  payoff:  # the utility 2 sqrt(wealth)
    class_path: lightning_fbsde.Script
    init_args: {exercise: 2 * exp(S / 2)}
