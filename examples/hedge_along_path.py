"""Value and hedge along a history: python examples/hedge_along_path.py CHECKPOINT

The checkpoint is that of a one-asset Black-Scholes run, such as runs/lookback.
"""

import sys

import numpy as np

from lightning_fbsde import SigSolver

solver = SigSolver.load_from_checkpoint(sys.argv[1])
market, grid = solver.problem.process, solver.grid

# Put your own prices here, one for each fine date so far. These cover half the contract's life.
spread = market.volatility[0] * grid.fine_dt**0.5
returns = np.random.default_rng(0).normal(0, spread, grid.fine_steps // 2)
history = market.spot[0] * np.exp(np.append(0, returns).cumsum())

today = solver.predict(history)
for t, value, holding in zip(today.t, today.y[0], today.holdings[0, :, 0], strict=True):
    print(f"t {t:.2f}  value {value:.4f}  holding {holding:.4f}")
