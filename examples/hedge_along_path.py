"""Value and hedge along a history: python examples/hedge_along_path.py CHECKPOINT

The checkpoint is that of any one-asset run, such as runs/lookback/checkpoints/last.ckpt.
"""

import sys

import torch

from lightning_fbsde import SigSolver

solver = SigSolver.load_from_checkpoint(sys.argv[1])
# One price for each fine date so far; here, a steady 10% rise over half the contract's life.
history = solver.problem.process.spot[0] * torch.linspace(1, 1.1, solver.grid.fine_steps // 2 + 1)
today = solver.predict(history)
for t, value, holding in zip(today.t, today.y[0], today.holdings[0, :, 0], strict=True):
    print(f"t {t:.2f}  value {value:.4f}  holding {holding:.4f}")
