"""The `history` setting: from a file to history.csv and history.png."""

from typing import Any

import numpy as np
import torch

from lightning_fbsde import files
from lightning_fbsde.callbacks.figure import save_figure
from lightning_fbsde.cli.history_file import read_history
from lightning_fbsde.cli.tables import by_value, write_table
from lightning_fbsde.estimation.history import hedge_along, require_continuable
from lightning_fbsde.problems.calendar import DAYS_IN_YEAR, SAME_TIME
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.settings import SettingError, notice
from lightning_fbsde.solvers.base import SigSolver

_MOST_LINES = 8


class HistoryReport:
    """Reads and checks the file at once, so that a fault costs no training."""

    def __init__(self, config: Any, problem: Problem) -> None:
        require_continuable(problem)
        start = np.array(problem.start_state)
        options = (
            config.history_columns,
            config.history_date_column,
            config.history_day_first,
            config.history_decimal,
        )
        given = read_history(config.history, len(start), *options)
        today = problem.today or given.dates[0]
        t = np.array([(day - today).days / DAYS_IN_YEAR for day in given.dates])
        kept = (t >= 0) & (t <= problem.maturity * (1 + SAME_TIME))
        if not kept.any():
            raise SettingError(
                f"history has no row between problem.today, {today}, and the maturity"
            )
        if not kept.all():
            notice(
                f"history: {(~kept).sum()} row(s) before today or after the maturity are left out"
            )
        self.names, self.t, self.states = (
            given.names,
            t[kept].clip(max=problem.maturity),
            given.prices[kept],
        )
        self.dates = [day for day, keep in zip(given.dates, kept, strict=True) if keep]
        if not problem.process.coordinates(torch.from_numpy(self.states)).isfinite().all():
            raise SettingError("history holds a price that is not positive")
        if self.t[0] > 0:
            notice(f"history has no row for {today}, so it starts from the problem's own spot")
            self.dates, self.t, self.states = (
                [today, *self.dates],
                np.append(0, self.t),
                np.vstack([start, self.states]),
            )
        elif not np.allclose(self.states[0], start, rtol=0.005):
            notice(
                f"history starts at {self.states[0].tolist()}, but the problem at "
                f"{start.tolist()}: "
                "check problem.process.spot, and history_columns"
            )

    def write(self, solver: SigSolver, folder: files.Location) -> None:
        from matplotlib.figure import Figure  # Slow to import.

        along = hedge_along(
            solver.model,
            solver.source.sampler,
            self.t,
            self.states,
            solver.data.seed,
            solver.data.evaluation.max_paths // 8,
        )
        # A prefix keeps a spreadsheet from taking a column's name for a formula.
        prices = {
            f"price_{name}": column for name, column in zip(self.names, self.states.T, strict=True)
        }
        held: dict[str, Any] = {}
        for name, column in zip(self.names, along.holdings.unbind(2), strict=False):
            held |= by_value(f"holding_{name}", column.cpu())
        value, pnl = by_value("value", along.value.cpu()), by_value("pnl", along.pnl.cpu())
        signal, stderr = (
            by_value("exercise", along.exercise.int().cpu()),
            by_value("stderr", along.stderr.cpu()),
        )
        columns = {
            "date": self.dates,
            "t": self.t,
            **prices,
            **value,
            **stderr,
            **held,
            **signal,
            **pnl,
        }
        write_table(files.join(folder, "history.csv"), columns)

        figure = Figure(figsize=(8, 7), layout="constrained")
        panels = {"price": prices, "value": value, "holding": held, "hedged profit and loss": pnl}
        days, signalled = np.array(self.dates), along.exercise[:, 0].cpu().numpy()
        for axes, (label, series) in zip(
            figure.subplots(4, sharex=True), panels.items(), strict=True
        ):
            for name, column in list(series.items())[:_MOST_LINES]:
                axes.plot(days, column, lw=1, label=name.replace("$", r"\$"))
            if series is value and signalled.any():
                axes.plot(
                    days[signalled],
                    along.value[:, 0].cpu().numpy()[signalled],
                    "k.",
                    label="exercise",
                )
            if len(axes.lines) > 1:
                axes.legend(fontsize="small")
            axes.set_ylabel(label)
        save_figure(figure, files.join(folder, "history.png"))
