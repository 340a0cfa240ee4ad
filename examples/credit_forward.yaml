# Add `exercise_dates: 10` for a right to settle it early.
problem:
  maturity: 5.0
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: 100, volatility: 0.3, rate: 0.02}
  payoff:
    class_path: credit_forward.Forward
    init_args: {strike: 100}
  driver:
    class_path: lightning_fbsde.CreditRisk
    init_args: {counterparty_spread: 0.06, own_spread: 0.01}
