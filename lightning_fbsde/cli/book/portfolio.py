"""A book as a portfolio: its netting sets, their exposure, and its totals."""

import hashlib
import json
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from pytorch_lightning.cli import LightningArgumentParser

from lightning_fbsde.books.folder import BookFolder
from lightning_fbsde.books.lines import Line
from lightning_fbsde.books.positions import ALL, Position, require_distinct, spreads_of
from lightning_fbsde.books.totals import (
    Priced,
    risk_totals,
    scenario_totals,
    scenarios_of,
    summable,
    total,
)
from lightning_fbsde.callbacks.quiet import quiet_lightning
from lightning_fbsde.cli.book.trades import Book
from lightning_fbsde.cli.parser import SolverCLI
from lightning_fbsde.cli.results import write_result
from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.moments import NORMAL_95
from lightning_fbsde.io import files
from lightning_fbsde.io.book import Trade
from lightning_fbsde.io.run_folder import CHECKPOINT
from lightning_fbsde.parts.component import differences
from lightning_fbsde.reporting.figures import profile_figure, save_figure
from lightning_fbsde.reporting.tables import write_table
from lightning_fbsde.risk.credit import credit
from lightning_fbsde.risk.netting import Holding, market_terms, netted
from lightning_fbsde.sampling.workers import by_pieces_only
from lightning_fbsde.settings import NonFiniteError, SettingError
from lightning_fbsde.solvers.base import SigSolver
from lightning_fbsde.solvers.solver import Solver

_CREDIT = ("cva", "cva_stderr", "dva", "dva_stderr")


class NettingSet(NamedTuple):
    """exposed: whether its exposure is asked for."""

    name: str
    trades: list[Trade]
    spreads: dict[str, float]
    exposed: bool


def netting_sets(book: Book, parser: LightningArgumentParser) -> list[NettingSet]:
    """Or a `SettingError`, before any work. A row that cannot be read is its own concern."""
    members: dict[str, list[Trade]] = {}
    for trade in (each for each in book.trades if "netting_set" in each.cells):
        members.setdefault(trade.cells["netting_set"], []).append(trade)
    require_distinct(members)
    found = []
    for name, trades in members.items():
        _require_one_market(name, trades, book, parser)
        spreads = spreads_of(name, (position_of(trade) for trade in trades))
        found.append(NettingSet(name, trades, spreads, any(map(book.wants_exposure, trades))))
    return found


@dataclass
class Portfolio:
    """A book whose rows are done. lines: those of book.csv."""

    book: Book
    folder: BookFolder
    lines: Sequence[Line]

    def __post_init__(self) -> None:
        self._failed = {line["name"] for line in self.lines if line["error"]}
        self._markets = len(set(map(self.book.market_settings, self.book.trades)))

    def credit(self, netting: NettingSet) -> Line:
        """Its cva and dva, or an `error`. It writes its exposure, unless that is there already."""
        sets, trades = self.folder.netting_sets, self._priced(netting.trades)
        text = json.dumps([netting.spreads, *trades], sort_keys=True)
        inputs = [hashlib.sha256(text.encode()).hexdigest()]
        if done := sets.finished(netting.name, inputs):
            return {key: done[0][key] for key in _CREDIT}
        sets.clear(netting.name)
        if not total(netting.name, trades)["complete"]:
            return {}
        if not (holdings := self._holdings(netting, trades)):
            return dict.fromkeys(_CREDIT, 0.0)
        try:
            with warnings.catch_warnings(action="ignore"), quiet_lightning(), by_pieces_only():
                found = credit(netted(holdings), **netting.spreads)
        except Exception as error:  # As for a trade, it must not cost the others.
            known = isinstance(error, SettingError | NonFiniteError)
            why = str(error) if known else f"{type(error).__name__}: {error}"
            return {"error": " ".join(f"there is no exposure: {why}".split())}
        folder, table = sets.of(netting.name), found.pop("exposure")
        write_table(files.join(folder, "exposure.csv"), table)
        save_figure(profile_figure(table, netting.name), files.join(folder, "exposure.png"))
        write_result(folder, found)
        sets.record(netting.name, inputs, [], {})
        return found

    def totals(
        self, sets: Sequence[NettingSet], credits: Sequence[Line]
    ) -> tuple[list[Line], list[Line]]:
        """The lines of totals.csv and of risk.csv. credits: that of each set, if it is exposed."""
        whole = self._priced(self.book.trades)
        by_name, scenarios = {each.name: each for each in whole}, scenarios_of(whole)
        groups = {s.name: [by_name[trade.name] for trade in s.trades] for s in sets} | {ALL: whole}
        # A failed row may be the one that states its set's spread.
        pairs = zip(sets, credits, strict=True)
        needed = [own for s, own in pairs if s.exposed or any(s.spreads.values())]
        known = all("cva" in each for each in needed)
        overall = {key: sum(each[key] for each in needed) for key in _CREDIT if known}
        columns = _CREDIT * any(each.exposed for each in sets)
        lines = []
        for (name, trades), own in zip(groups.items(), [*credits, overall], strict=True):
            line = total(name, trades)
            last = {"warnings": line.pop("warnings"), "error": own.get("error")}
            line |= {key: own.get(key) for key in columns}
            lines.append(line | scenario_totals(trades, scenarios) | last)
        return lines, [line for each in groups.items() for line in risk_totals(*each)]

    def _priced(self, trades: Sequence[Trade]) -> list[Priced]:
        def priced(trade: Trade) -> Priced:
            result = None if trade.name in self._failed else self.folder.result(trade.name)
            return Priced(trade.name, position_of(trade).quantity, result, self._markets > 1)

        return list(map(priced, trades))

    def _holdings(self, netting: NettingSet, trades: list[Priced]) -> list[Holding]:
        """Those that run on after today."""
        rows, holdings = {trade.name: trade for trade in netting.trades}, []
        for name, quantity, result, _ in summable(trades):
            if result and (maturity := result["contract"]["maturity"]):
                doubt = float(np.diff(result["ci95"])[0]) / 2 - NORMAL_95 * result["stderr"]
                rights = result["contract"]["exercise_dates"]
                dates = [maturity, *(rights if isinstance(rights, list) else ())]
                opened = partial(self._opened, rows[name])
                holdings.append(Holding(name, quantity, opened, result["y0"], max(doubt, 0), dates))
        return holdings

    @contextmanager
    def _opened(self, trade: Trade) -> Iterator[EvaluationContext]:
        path = files.join(self.folder.of(trade.name), CHECKPOINT)
        if not files.is_file(path):
            raise SettingError(
                f"{trade.name} has no checkpoint: it needs one seed, and checkpointing"
            )
        with self.book.arguments(trade):
            guarded = self.book.command_line(trade).guarded
            solver = Solver.load_from_checkpoint(path, no_imports=guarded)
            if not isinstance(solver, SigSolver):
                raise solver.problem.feedback_refusal(f"{trade.name}: netting")
            yield solver.context()


def position_of(trade: Trade) -> Position:
    """One that cannot be read is its row's error."""
    with suppress(SettingError):
        return Position.read(trade.cells)
    return Position(netting_set=trade.cells.get("netting_set"))


def _require_one_market(
    name: str, trades: list[Trade], book: Book, parser: LightningArgumentParser
) -> None:
    """Only rows that state their markets in different words are built."""
    unlike = {book.market_settings(trade): trade for trade in reversed(trades)}
    first = None
    for trade in reversed(unlike.values()) if len(unlike) > 1 else ():
        try:
            with warnings.catch_warnings(action="ignore"), book.arguments(trade) as arguments:
                terms = market_terms(SolverCLI(arguments, parser).model.problem)
        except Exception:  # Its own row will say why.
            continue
        first = first or (trade.name, terms)
        if found := differences(first[1], terms, "problem"):
            raise SettingError(
                f"book: the trades of the netting_set {name!r} must share one market, but "
                f"{trade.name} differs from {first[0]}: {found[0]:.200}"
            )
