problem:
  today: 2027-01-04
  maturity: 2028-01-04
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: 100, volatility: 0.2, rate: 0.03}
  payoff:
    class_path: range_note.RangeNote
    init_args:
      dates: [2027-04-06, 2027-07-06, 2027-10-04, 2028-01-04]
      low: 85
      high: 115
      coupon: 2
