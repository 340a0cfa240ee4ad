"""The figure of a learned control."""

from typing import Any

import numpy as np

from lightning_fbsde.reporting.figures import blank_figure
from lightning_fbsde.settings import SettingError, count

_PATHS, _SHOWN = 1000, 5


def policy_figure(solver: Any, control: int = 0, component: int | None = None) -> Any:
    """The control against one component of the state at three dates, and through time.

    Each dot is the policy on one simulated path. So the dots form a curve where it depends on that
    component alone, and a cloud where the past or other components matter too.

    Args:
        solver: a trained `FeedbackSolver`, of a problem with a control.
        control: which one to show.
        component: that of the state; by default the one that best tells the control half way.
    """
    process, grid = solver.problem.process, solver.grid
    if not solver.problem.has_control:
        raise SettingError(f"policy_figure needs a control, and {type(process).__name__} has none")
    count("control", control, 0, process.controls - 1)
    paths = solver.simulate(_PATHS)
    a = solver.policy(paths)[:, :-1, control].cpu().numpy()
    x, t = paths[:, :: grid.substeps].cpu().numpy(), grid.step_dates
    if component is None:
        state, taken = (each - each.mean(0) for each in (x[:, len(a.T) // 2], a[:, len(a.T) // 2]))
        component = int((abs(taken @ state) / (state.std(0) + 1e-30)).argmax())
    count("component", component, 0, x.shape[2] - 1)

    figure = blank_figure(figsize=(7.6, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for n in sorted({int(share * grid.steps) for share in (0.25, 0.6, 0.9)}, reverse=True):
        left.plot(x[:, n, component], a[:, n], ".", ms=2, label=f"t = {t[n]:.3g}")
    name = process.control_name + f" {control}" * (process.controls > 1)
    called = "price" if component < process.assets else "state"
    left.set(xlabel=called + f" {component}" * (x.shape[2] > 1), ylabel=name)
    left.legend(markerscale=4, frameon=False)
    band = np.quantile(a, (0.05, 0.95), 0)
    right.fill_between(t[:-1], *band, color="C0", alpha=0.2, label="90% of paths")
    right.plot(t[:-1], a[:_SHOWN].T, color="C0", lw=0.5, alpha=0.6)
    right.plot(t[:-1], a.mean(0), color="k", label="mean")
    right.set(xlabel="years")
    right.legend(frameon=False)
    return figure
