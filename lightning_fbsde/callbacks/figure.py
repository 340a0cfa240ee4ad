"""The convergence picture."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning import Trainer

from lightning_fbsde import files
from lightning_fbsde.callbacks.trajectory import Y0Trajectory
from lightning_fbsde.references.lookup import reference


class ConvergenceFigure(Y0Trajectory):
    """Follows Y_0 and, after evaluation, draws it by iteration against the reference.

    Args:
        path: where to write the PNG.
        deferred: wait for a call to `draw`, so that the result need not wait for the picture.
    """

    def __init__(self, path: str | Path, deferred: bool = False) -> None:
        super().__init__()
        self.path, self.deferred = files.locate(path), deferred

    def on_test_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.is_global_zero and pl_module.estimate is not None and not self.deferred:
            self.draw(pl_module)

    def draw(self, solver: Any) -> None:
        from matplotlib.figure import Figure  # Slow to import, and only rank 0 needs it.

        figure = Figure(figsize=(8, 4))
        # Fixed margins: a layout engine would draw everything twice.
        axes = figure.add_axes((0.11, 0.12, 0.87, 0.8))
        bounded = solver.problem.early_exercise
        names = {"_upper": "upper, ", "_lower": "lower, "} if bounded else {"": ""}
        shown = []
        for (suffix, label), colour in zip(names.items(), ("C0", "C1"), strict=False):
            for source, legend, alpha, width in (
                ("train", "training", 0.35, 0.7),
                ("validation", "validation paths", 1.0, 1.5),
            ):
                if points := self.series.get(source + suffix):
                    steps, values = np.array(points).T
                    axes.plot(steps, values, colour, alpha=alpha, lw=width, label=label + legend)
                    shown += list(values[len(values) // 10 :])

        estimate = solver.estimate
        low, high = estimate.ci95[0] if solver.model.vector else estimate.ci95
        axes.axhspan(low, high, color="C2", alpha=0.4, label="final 95% interval")
        shown += [low, high]
        if known := reference(solver.problem, solver.grid):
            axes.axhline(
                known.value, color="k", ls="--", lw=1, label=f"reference {known.value:.6g}"
            )
            shown.append(known.value)
        # The first iterations are far off, and would flatten the rest.
        if margin := 0.5 * (max(shown) - min(shown)):
            axes.set_ylim(min(shown) - margin, max(shown) + margin)
        problem = solver.problem
        title = f"{type(problem.payoff).__name__} under {type(problem.process).__name__}"
        title += ", first value" if solver.model.vector else f": {estimate}".replace("+-", "±")
        axes.set(xlabel="iteration", ylabel="$Y_0$", title=title)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.legend(loc="upper right", fontsize="small", ncols=2)
        save_figure(figure, self.path)


def save_figure(figure: Any, path: files.Location) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110, pil_kwargs={"compress_level": 3})
    files.write(path, picture.getvalue())
