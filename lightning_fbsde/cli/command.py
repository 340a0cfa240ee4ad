"""Runs the command, and turns expected failures into one line."""

import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from pytorch_lightning.utilities import rank_zero_only

from lightning_fbsde.books.lines import book_summary, total_summary
from lightning_fbsde.books.positions import COLUMNS
from lightning_fbsde.callbacks.quiet import quiet_lightning
from lightning_fbsde.cli.arguments import Arguments
from lightning_fbsde.cli.book.pricing import price_book
from lightning_fbsde.cli.command_line import CommandLine
from lightning_fbsde.cli.failures import (
    explained,
    leave_the_others,
    own_rank,
    quiet_writers,
    report,
)
from lightning_fbsde.cli.help import topic_asked
from lightning_fbsde.cli.last_day import LastDay
from lightning_fbsde.cli.parser import SolverCLI
from lightning_fbsde.cli.run import FolderRefused, Run
from lightning_fbsde.cli.topics import help_on
from lightning_fbsde.dates.calendar import ExpiresToday
from lightning_fbsde.estimation.diagnostics import UntrustedResult
from lightning_fbsde.estimation.summary import labelled, lines
from lightning_fbsde.io import files
from lightning_fbsde.io.run_folder import CHECKPOINT, claim_folder, release
from lightning_fbsde.reporting.contract import describe
from lightning_fbsde.reporting.results import Result
from lightning_fbsde.reporting.summary import summary
from lightning_fbsde.settings import Interrupted, NonFiniteError

# Flags that answer at once, even with a book.
_QUESTIONS = ("--print_config", "--version", "--list_configs")
_MOST_SHOWN = 10


def command(argv: list[str]) -> int:
    """Returns the exit code of `main`."""
    with _quiet(), quiet_writers():
        try:
            if topic := topic_asked(argv):
                print(help_on(topic))
                raise SystemExit(0)
            line = CommandLine.read(argv)
            if line.stated("book") and not any(key in _QUESTIONS for key, _ in line.options):
                return _book(line)
            try:
                run = Run(SolverCLI(arguments := Arguments.of(line)))
            except ExpiresToday:
                return _last_day(line, arguments)
            return _single(run, run.claim_folder())
        except OSError as error:
            report(_file_error(error))
            return 1
        except Exception as error:
            return _failed(error)
        except KeyboardInterrupt:
            return 130


def _single(run: Run, folder: files.Location) -> int:
    history = labelled("history", run.history_reading.lines)
    _show(lines([*describe(run.cli.model.problem), *history]))
    try:
        result = run(folder)
    except OSError as error:
        if run.result is not None:
            _show(summary(run.result))
        rank_zero_only(release)(folder)
        again = f". Run it again once that is mended.{_kept(run, 'Or resume with --ckpt_path')}"
        report(_file_error(error) + again)
        leave_the_others(1)
        return 1
    except Exception as error:
        written = "The price is saved" if run.result else "No price was written"
        return _failed(error, f". {written}.{_kept(run, 'The last good checkpoint is')}")
    except Interrupted as stop:
        saved = " The price is saved." * bool(run.result)
        _say(f"Stopped.{saved}{_kept(run, 'Resume with --ckpt_path')}")
        return int(stop.code or 1)
    return _finished(result, folder)


def _last_day(line: CommandLine, arguments: Arguments) -> int:
    last_day = LastDay.of(arguments)
    if own_rank():  # There is no work to share.
        return 0
    folder = claim_folder(line.stated("output_dir"), arguments.name, None)
    return _finished(last_day(folder), folder)


def _finished(result: Result, folder: files.Location) -> int:
    _show(f"{summary(result)}\n{lines([('run folder', folder)])}")
    for text in result["warnings"]:
        _say(f"warning: {text}")
    return 0


def _book(line: CommandLine) -> int:
    try:
        rows, folder, reused, totals, _ = price_book(
            line, show=lambda read: _show(lines(labelled("book", read)))
        )
    except (Interrupted, KeyboardInterrupt) as stop:
        _say("Stopped. Run the same command again to go on from the trades that are done.")
        return int(stop.code or 1) if isinstance(stop, Interrupted) else 130
    held = not rows[0].keys().isdisjoint(COLUMNS)  # Independent trades have no sum worth showing.
    sums = labelled("totals", list(map(total_summary, totals[-_MOST_SHOWN:] * held)))
    _show(lines([("trades", book_summary(rows, reused)), *sums, ("run folder", folder.path)]))
    failures = [row for row in (*rows, *totals) if row["error"]]
    for row in failures[:_MOST_SHOWN]:
        _say(f"error: {row['name'] if 'name' in row else row['netting_set']!r}: {row['error']}")
    return int(bool(failures))


def _failed(error: Exception, more: str = "") -> int:
    """Returns the exit code. A bug is raised again, unless other ranks would be left waiting."""
    if (known := explained(error)) is None:
        if own_rank():
            report("".join(traceback.format_exception(error)))
            leave_the_others(1)
        raise error
    shared = isinstance(error, NonFiniteError | FolderRefused)
    report(known[0] + more, shared)
    if not shared:
        leave_the_others(known[1])
    return known[1]


def _file_error(error: OSError) -> str:
    return f"{error.filename or 'a file of the run'}: {error.strerror or error}"


def _kept(run: Run, lead: str) -> str:
    checkpoint = files.join(run.current, CHECKPOINT)
    return f" {lead} {checkpoint}" if files.is_file(checkpoint) else ""


@rank_zero_only
def _show(text: str) -> None:
    print(text, flush=True)


@rank_zero_only
def _say(text: str) -> None:
    print(text, file=sys.stderr)


@contextmanager
def _quiet() -> Iterator[None]:
    """No tips or notices from Lightning; each real warning once, on one line."""
    shown = set()

    def show(message: Warning | str, *args: object, **kwargs: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            _say(f"warning: {message}")

    with quiet_lightning():
        warnings.simplefilter("ignore", UntrustedResult)  # The run prints these itself, last.
        warnings.showwarning = show
        yield
