"""Runs the command, and turns expected failures into one line."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from pytorch_lightning.utilities import rank_zero_only

from lightning_fbsde.callbacks.checkpoints import Interrupted
from lightning_fbsde.callbacks.quiet import quiet_lightning
from lightning_fbsde.cli.arguments import Arguments
from lightning_fbsde.cli.book.pricing import price_book
from lightning_fbsde.cli.command_line import CommandLine
from lightning_fbsde.cli.help import topic_asked
from lightning_fbsde.cli.long_values import linear_parsing
from lightning_fbsde.cli.parser import SolverCLI
from lightning_fbsde.cli.run import Run
from lightning_fbsde.cli.topics import help_on
from lightning_fbsde.estimation.diagnostics import UntrustedResult
from lightning_fbsde.estimation.summary import lines
from lightning_fbsde.io import files
from lightning_fbsde.reporting.book import book_summary
from lightning_fbsde.reporting.contract import describe
from lightning_fbsde.reporting.summary import summary
from lightning_fbsde.settings import NonFiniteError, SettingError
from lightning_fbsde.solvers.checkpoint import CHECKPOINT

# Flags that answer at once, even with a book.
_QUESTIONS = ("--print_config", "--version", "--list_configs")
_MOST_ERRORS_SHOWN = 10


def command(argv: list[str]) -> int:
    """Returns the exit code of `main`."""
    with _quiet(), linear_parsing():
        try:
            if topic := topic_asked(argv):
                print(help_on(topic))
                raise SystemExit(0)
            line = CommandLine.read(argv)
            if line.stated("book") and not any(key in _QUESTIONS for key, _ in line.options):
                return _book(line)
            run = Run(SolverCLI(Arguments.of(line)))
            return _single(run, run.claim_folder())
        except SettingError as error:
            print(f"error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130


def _single(run: Run, folder: files.Location) -> int:
    _show(lines(describe(run.cli.model.problem)))
    try:
        result = run(folder)
    except (SettingError, NonFiniteError) as error:
        _say(f"error: {error}. No price was written.{_kept(run, 'The last good checkpoint is')}")
        return 2 if isinstance(error, SettingError) else 1
    except Interrupted as stop:
        _say(f"Stopped.{_kept(run, 'Resume with --ckpt_path')}")
        return int(stop.code or 1)
    _show(f"{summary(result)}\n{lines([('run folder', folder)])}")
    for text in result["warnings"]:
        _say(f"warning: {text}")
    return 0


def _book(line: CommandLine) -> int:
    try:
        rows, folder = price_book(line)
    except (Interrupted, KeyboardInterrupt) as stop:
        _say("Stopped. Run the same command again to go on from the trades that are done.")
        return int(stop.code or 1) if isinstance(stop, Interrupted) else 130
    _show(lines([("trades", book_summary(rows)), ("run folder", folder.path)]))
    failures = [row for row in rows if row["error"]]
    for row in failures[:_MOST_ERRORS_SHOWN]:
        _say(f"error: {row['name']!r}: {row['error']}")
    return int(bool(failures))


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
