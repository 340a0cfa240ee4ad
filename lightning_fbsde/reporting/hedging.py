"""A contract's value and hedge along dated prices, as plain arrays."""

import datetime as dt
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lightning_fbsde.reporting.tables import by_value
from lightning_fbsde.risk.dated_states import DatedStates
from lightning_fbsde.risk.history import Hedging


@dataclass(frozen=True, repr=False)
class HedgedHistory:
    """One entry for each of n dates. For a vector Y, an axis of its values follows the n.

    Attributes:
        dates: the n dates.
        t: (n,) their years from today.
        names: those of the columns of `prices`.
        prices: (n, columns).
        value: (n,) after that date's flows, if the contract was not exercised before.
        stderr: (n,) its standard error.
        holdings: (n, assets) the units to hold until the next date.
        exercise: (n,) whether to exercise.
        pnl: (n,) the profit of one who sold at the first value and has hedged since, with interest.
        choices: for each of a script's choices, (n,) whether to take it.
        mode: for each variable that decisions change, (n,) its value after that date's.
        holdings_stderr: (n, assets) the standard errors of `holdings`.
    """

    dates: list[dt.date]
    t: np.ndarray
    names: list[str]
    prices: np.ndarray
    value: np.ndarray
    stderr: np.ndarray
    holdings: np.ndarray
    exercise: np.ndarray
    pnl: np.ndarray
    choices: dict[str, np.ndarray] = field(default_factory=dict)
    mode: dict[str, np.ndarray] = field(default_factory=dict)
    holdings_stderr: np.ndarray | None = None

    @classmethod
    def of(cls, rows: DatedStates, along: Hedging, vector: bool) -> "HedgedHistory":
        def plain(series: Any) -> Any:
            if isinstance(series, dict):
                return {name: plain(each) for name, each in series.items()}
            return (series if vector else series[:, 0]).cpu().numpy()

        return cls(*rows[:4], **plain(vars(along)))

    def to_dict(self) -> dict[str, Any]:
        """The columns of history.csv, which `pandas.DataFrame` takes."""

        def columns(name: str, series: np.ndarray) -> dict[str, np.ndarray]:
            return by_value(name, series.reshape(len(self.t), -1))

        # A prefix keeps a spreadsheet from taking a column's name for a formula.
        table: dict[str, Any] = {"date": self.dates, "t": self.t}
        table |= {f"price_{name}": x for name, x in zip(self.names, self.prices.T, strict=True)}
        table |= columns("value", self.value) | columns("stderr", self.stderr)
        for name, held in zip(self.names, np.moveaxis(self.holdings, -1, 0), strict=False):
            table |= columns(f"holding_{name}", held)
        table |= {f"choice_{name}": taken.astype(int) for name, taken in self.choices.items()}
        table |= {f"mode_{name}": values for name, values in self.mode.items()}
        table |= columns("exercise", self.exercise.astype(int)) | columns("pnl", self.pnl)
        if self.holdings_stderr is not None:
            errors = np.moveaxis(self.holdings_stderr, -1, 0)
            for name, error in zip(self.names, errors, strict=False):
                table |= columns(f"stderr_holding_{name}", error)
        return table

    def __repr__(self) -> str:
        span = f"{len(self.dates)} dates from {self.dates[0]} to {self.dates[-1]}"
        return f"HedgedHistory({span}, last pnl {np.round(self.pnl[-1], 4)})"
