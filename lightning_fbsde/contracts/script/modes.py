"""The modes that a script can reach, found date by date from its first."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np

from lightning_fbsde.contracts.menus import Modes
from lightning_fbsde.contracts.script.contract import Contract
from lightning_fbsde.contracts.script.dominance import dominance
from lightning_fbsde.contracts.script.stage import Stage, rounded
from lightning_fbsde.dates.calendar import SAME_TIME

MOST_MODES = 2000


class ModeTable:
    """Every comparison of prices is taken to go either way, so no mode is missed.

    Args:
        dates: for each, its time, the stage of any touches before it, and its own.
        complete: whether nothing between those dates reads a mode.
    """

    def __init__(
        self,
        contract: Contract,
        dates: Sequence[tuple[float, Stage | None, Stage | None]],
        complete: bool,
    ) -> None:
        self._contract, start = contract, contract.start
        self._variables = [name for name in contract.modes for _ in start[name]]
        first = np.array([value for name in contract.modes for value in start[name]])
        self._numbers = {tuple(rounded(first).tolist()): 0}
        self._known: dict[tuple[Stage, float], dict[int, set[int]]] = {}
        times, entering, now = [], [], {0}
        for time, touches, stage in dates:
            while touches and not (more := self._after(touches, time, now)) <= now:
                now = now | more
            times.append(time)
            entering.append(now)
            if stage and time < contract.maturity:
                now = self._after(stage, time, now)
        possible = np.zeros((len(times), len(self._numbers)), bool)
        for row, modes in zip(possible, entering, strict=True):
            row[list(modes)] = True
        names = [
            f"{name}[{i}]" if start[name][1:] else name
            for name in contract.modes
            for i in range(len(start[name]))
        ]
        self.modes = Modes(tuple(names), self._values(), np.array(times), possible)
        if complete and len(self.modes) > 1:
            order = dominance(
                [(t, stage) for t, _, stage in dates], self.modes.values, self.targets
            )
            self.modes = replace(self.modes, order=order)

    def snapped(self, times: np.ndarray) -> np.ndarray:
        """A grid may move a date by rounding, which must not change a mode that holds a time."""
        own = self.modes.times
        nearest = own[np.searchsorted((own[1:] + own[:-1]) / 2, times)]
        return np.where(abs(nearest - times) <= 2 * SAME_TIME * own[-1], nearest, times)

    def targets(self, stage: Stage, times: np.ndarray) -> np.ndarray:
        """(K, n or 1, M, C) for each case of its conditions, the mode to which each option leads.

        From a mode that no path can be in, or at maturity, one may be missing. That is the end.
        """
        going, after = stage.successors(self.modes.values, times if stage.timed else times[:1])
        rows, which = _distinct(after)
        numbers = np.array([self._numbers.get(row, len(self.modes)) for row in rows])
        return np.where(going, numbers[which], len(self.modes))

    def _after(self, stage: Stage, time: float, modes: set[int]) -> set[int]:
        known = self._known.setdefault((stage, time * stage.timed), {})
        if new := sorted(modes - known.keys()):
            going, after = stage.successors(self._values()[new], np.array([time]))
            rows, which = _distinct(after)
            numbers = {i: self._number(rows[i]) for i in np.unique(which[going]).tolist()}
            for j, mode in enumerate(new):
                known[mode] = {numbers[i] for i in which[:, :, j][going[:, :, j]].tolist()}
        return set().union(*(known[mode] for mode in modes))

    def _number(self, row: tuple[float, ...]) -> int:
        if not np.isfinite(row).all():
            self._refuse(int(np.isfinite(row).argmin()), "can be left with no finite value")
        number = self._numbers.setdefault(row, len(self._numbers))
        if number >= MOST_MODES:
            counts = [len(set(column)) for column in self._values().T.tolist()]
            self._refuse(
                int(np.argmax(counts)),
                f"takes {max(counts):,} values or more, which gives the contract over "
                f"{MOST_MODES:,} modes, the limit. Count in coarser units, or stop counting once "
                "the count no longer matters",
            )
        return number

    def _values(self) -> np.ndarray:
        return np.array(list(self._numbers)).reshape(len(self._numbers), -1)

    def _refuse(self, column: int, message: str) -> NoReturn:
        name = self._variables[column]
        source = next(each for each in self._contract.sources if name in each.assigned)
        source.refuse(source.assigned[name], f"decisions change {name}, and it {message}")


def _distinct(modes: np.ndarray) -> tuple[list[tuple[float, ...]], np.ndarray]:
    """(..., k) -> the rows that differ, and which of them each is."""
    if not modes.shape[-1]:
        return [()], np.zeros(modes.shape[:-1], int)
    rows, which = np.unique(modes.reshape(-1, modes.shape[-1]), return_inverse=True, axis=0)
    return list(map(tuple, rows.tolist())), which.reshape(modes.shape[:-1])
