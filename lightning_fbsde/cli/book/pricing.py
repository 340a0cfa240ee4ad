"""Pricing each trade of a book as its own command would."""

import gc
import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from pytorch_lightning.cli import LightningArgumentParser

from lightning_fbsde.books.folder import RISK, TABLE, TOTALS, BookFolder
from lightning_fbsde.books.lines import Line, book_summary, failed, in_columns, priced
from lightning_fbsde.books.positions import Position
from lightning_fbsde.books.ranks import Ranks
from lightning_fbsde.books.sources import digests, loaded_from, named_in
from lightning_fbsde.callbacks.progress import progress_bar
from lightning_fbsde.callbacks.quiet import quiet_lightning
from lightning_fbsde.cli.arguments import Arguments
from lightning_fbsde.cli.book.columns import require_settings
from lightning_fbsde.cli.book.portfolio import Portfolio, netting_sets, position_of
from lightning_fbsde.cli.book.trades import Book
from lightning_fbsde.cli.command_line import CommandLine
from lightning_fbsde.cli.last_day import LastDay
from lightning_fbsde.cli.options import settings_parser
from lightning_fbsde.cli.parser import SolverCLI
from lightning_fbsde.cli.run import Run
from lightning_fbsde.dates.calendar import ExpiresToday
from lightning_fbsde.estimation.diagnostics import UntrustedResult
from lightning_fbsde.io import files
from lightning_fbsde.io.book import Trade, book_reading
from lightning_fbsde.parts.component import plain
from lightning_fbsde.reporting.results import Result
from lightning_fbsde.reporting.tables import write_table
from lightning_fbsde.settings import NonFiniteError, SettingError


class PricedBook(NamedTuple):
    lines: list[Line]
    folder: BookFolder
    reused: int
    totals: list[Line]
    risk: list[Line]


class Rows(list[Line]):
    """The rows of book.csv. Those of totals.csv and risk.csv are its `totals` and `risk`."""

    totals: list[Line]
    risk: list[Line]


def solve_book(
    book: str | PathLike[str],
    config: str | PathLike[str] | None = None,
    output_dir: str | PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Rows:
    """Price a CSV of trades into a run folder, as the command's `--book` does.

    Args:
        book: the file, with a column `name` and one for each setting that differs by trade.
        config: a file or a shipped name, which every trade starts from.
        output_dir: the run folder; by default one under runs/.
        settings: flags for every trade, such as {"evaluation.greeks": ["delta"]}.
        progress: show a progress bar.

    Returns:
        The rows of book.csv in order, each with its trade's `folder`. A trade that failed has an
        `error`, and no price. If any failed or is not trusted, `UntrustedResult` is warned. The
        list also has the attributes `totals` and `risk`, with the rows of those files.
    """
    given = {"book": book, "config": config, "output_dir": output_dir}
    argv = [f"--{key}={value}" for key, value in given.items() if value is not None]
    for key, value in (settings or {}).items():
        text = value if isinstance(value, str | PathLike) else json.dumps(plain(value))
        argv.append(f"--{key}={text}")
    with quiet_lightning():
        lines, folder, _, totals, risk = price_book(CommandLine.read(argv), progress)
    if not all(line["trusted"] for line in lines):
        warnings.warn(f"{book}: {book_summary(lines)}", UntrustedResult, stacklevel=2)
    for each in (each for each in totals if each["error"]):
        warnings.warn(f"{each['netting_set']}: {each['error']}", UntrustedResult, stacklevel=2)
    rows = Rows({**line, "folder": str(folder.of(line["name"]))} for line in lines)
    rows.totals, rows.risk = totals, risk
    return rows


def price_book(
    line: CommandLine, progress: bool = True, show: Callable[[list[str]], Any] = lambda read: None
) -> PricedBook:
    """show: is told how the book was read, before any trade is priced."""
    book, ranks = Book.read(line), Ranks()
    with ranks.alone():
        require_settings(book, parser := settings_parser())
        sets = netting_sets(book, parser)
    show(book_reading(book.path, book.columns, book.trades))
    with ranks.alone(), ExitStack() as held:
        command = {
            "book": book.path if "://" in book.path else str(Path(book.path).resolve()),
            "configs": [str(file.resolve()) for file, _ in book.common.configs],
            "flags": [list(option) for option in book.common.options],
        }
        claim = (line.stated("output_dir"), Path(book.path).stem, command, held)
        folder = BookFolder(
            files.locate(ranks.by_first(lambda: str(BookFolder.claim(*claim).path)))
        )
        progress &= str(line.stated("trainer.enable_progress_bar")).lower() != "false"

        def shared(name: str, task: Callable[[Any], Line], items: Sequence[Any]) -> list[Line]:
            shown = progress and ranks.rank == 0 and bool(items)
            with progress_bar(shown, desc=name, total=len(items)) as bar:
                return ranks.map(task, items, lambda done: bar.update(done - bar.n))

        reports = shared("pricing", _Desk(book, folder, parser, ranks.local_rank).line, book.trades)
        lines = in_columns(reports, [_carried(book, trade) for trade in book.trades])
        ranks.by_first(lambda: _write(folder, TABLE, lines))
        portfolio, exposed = Portfolio(book, folder, lines), [s for s in sets if s.exposed]
        credits = iter(shared("netting", portfolio.credit, exposed))
        totals, risk = portfolio.totals(sets, [next(credits) if s.exposed else {} for s in sets])

        def finish() -> None:
            _write(folder, RISK, risk)
            _write(folder, TOTALS, totals)
            if not any(line["error"] for line in (*lines, *totals)):
                folder.close()

        ranks.by_first(finish)
    reused = sum(report.get("reused", 0) for report in reports)
    return PricedBook(lines, folder, reused, totals, risk)


def _carried(book: Book, trade: Trade) -> Line:
    """What book.csv repeats of a row."""
    own = position_of(trade)._asdict()
    return {
        key: own[key] for key in ("quantity", "netting_set") if key in book.columns
    } | trade.remarks


def _write(folder: BookFolder, name: str, lines: list[Line]) -> None:
    if lines:
        write_table(files.join(folder.path, name), {k: [x[k] for x in lines] for k in lines[0]})


@dataclass
class _Desk:
    """Prices the trades of one rank. local_rank: that of `Ranks`."""

    book: Book
    folder: BookFolder
    parser: LightningArgumentParser
    local_rank: int | None

    def line(self, trade: Trade) -> Line:
        try:
            Position.read(trade.cells)
            with files.recording() as read, self.book.arguments(trade) as arguments:
                settings = [version("lightning-fbsde"), *arguments.import_paths, *arguments.argv]
                if done := self.folder.finished(trade.name, settings):
                    return priced(trade.name, *done) | {"reused": True}
                self.folder.clear(trade.name)
                folder = self.folder.of(trade.name)
                result, notices = self._price(arguments, folder, read)
                self.folder.record(trade.name, settings, notices, read)
            return priced(trade.name, result, notices)
        except (SettingError, NonFiniteError) as error:
            return failed(trade.name, str(error))
        except Exception as error:  # A fault in one user's class must not cost the other trades.
            return failed(trade.name, f"{type(error).__name__}: {error}")

    def _price(
        self, arguments: Arguments, folder: files.Location, read: dict[str, str]
    ) -> tuple[Result, list[str]]:
        """The result, and what was said of the settings. read: gains the files that they name."""
        gc.collect()  # A solver and its trainer refer to each other.
        with warnings.catch_warnings(record=True) as said, quiet_lightning():
            warnings.simplefilter("ignore", UntrustedResult)  # The result has these.
            run: Run | LastDay
            try:
                run = self._run(arguments)
            except ExpiresToday:
                run = LastDay.of(arguments)
            named = [run.cli.config.as_dict(), [item.partition("=")[2] for item in arguments.argv]]
            read |= digests([*named_in(named), *loaded_from(arguments.import_paths)]) | read
            result = run(folder)
            read |= digests(loaded_from(arguments.import_paths)) | read  # Imported as it ran.
        return result, list(dict.fromkeys(str(warning.message) for warning in said))

    def _run(self, arguments: Arguments) -> Run:
        cli = SolverCLI(arguments, self.parser)
        if self.local_rank is not None:
            cli.use_one_device(self.local_rank)
        run = Run(cli, brief=True)
        if run.world_size > 1:
            raise SettingError(
                "trainer.devices: a book prices each trade on one device. To share out the rows, "
                "start it with torchrun or srun"
            )
        return run
