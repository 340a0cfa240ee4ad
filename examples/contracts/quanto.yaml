# A one-year call at 100 on a foreign share, paid at home at a fixed rate of 1.2.
# The share has a volatility of 25% and no dividend, and the foreign interest rate is 1%. The
# exchange rate, in home money, has a volatility of 10% and a correlation of -0.3 with the share.
# At home the share then grows at 0.01 + 0.3 x 0.25 x 0.1 = 0.0175. With the home rate of 4%, that
# is a dividend yield of 0.0225.
# This holds for a flat volatility only. Under a smile the correction depends on the share's level,
# and the quotes are on the foreign forward: the same recipe is then off by about 2%.
problem:
  maturity: 1Y
  process:
    class_path: lightning_fbsde.BlackScholes
    init_args: {spot: 100, volatility: 0.25, rate: 0.04, dividend: 0.0225}
  payoff:
    class_path: lightning_fbsde.Script
    init_args:
      state: {fixed_rate: 1.2}
      exercise: fixed_rate * max(S - 100, 0)
