# What the seller of an up-and-out call must charge, if all that is known of the volatility is a range.
problem:
  process:
    class_path: lightning_fbsde.UncertainVolatility
    init_args: {spot: 100, low: 0.15, high: 0.25, rate: 0.03}
  payoff:
    class_path: lightning_fbsde.KnockOut
    init_args: {kind: call, strike: 100, barrier: 130, direction: up}
# The worst volatility switches sharply, so the dates alone leave about 1% to each side.
evaluation: {tolerance: 0.002}
