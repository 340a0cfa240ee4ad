"""The smallest complete program: price a lookback call."""

from pytorch_lightning import Trainer, seed_everything

from lightning_fbsde import (
    BackwardSigSolver,
    BlackScholes,
    FloatingLookback,
    PathDataModule,
    Problem,
)

seed_everything(0)
problem = Problem(BlackScholes(spot=1, volatility=1, rate=0.01), FloatingLookback("call"))
data = PathDataModule(problem, steps=20, substeps=4, batch_size=256)
solver = BackwardSigSolver(problem)
trainer = Trainer(max_steps=300, accelerator="cpu")
trainer.fit(solver, data)
trainer.test(solver, data)
print(solver.estimate, solver.estimate.delta)
