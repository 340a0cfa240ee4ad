"""Runs the command, and turns expected failures into one line."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from pytorch_lightning.utilities import rank_zero_only

from lightning_fbsde.callbacks.checkpoints import Interrupted
from lightning_fbsde.callbacks.quiet import quiet_lightning
from lightning_fbsde.cli.arguments import Arguments
from lightning_fbsde.cli.long_values import linear_parsing
from lightning_fbsde.cli.parser import SolverCLI
from lightning_fbsde.cli.run import Run
from lightning_fbsde.estimation.diagnostics import UntrustedResult
from lightning_fbsde.io import files
from lightning_fbsde.settings import NonFiniteError, SettingError
from lightning_fbsde.solvers.checkpoint import CHECKPOINT


def command(argv: list[str]) -> int:
    """Returns 0; 2 for bad input; 1 for a non-finite run; 128 + n after signal n."""
    with _quiet(), linear_parsing():
        try:
            run = Run(SolverCLI(Arguments.prepare(argv)))
        except SettingError as error:
            print(f"error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
        try:
            run()
        except (SettingError, NonFiniteError) as error:
            _say(
                f"error: {error}. No price was written.{_kept(run, 'The last good checkpoint is')}"
            )
            return 2 if isinstance(error, SettingError) else 1
        except Interrupted as stop:
            _say(f"Stopped.{_kept(run, 'Resume with --ckpt_path')}")
            return int(stop.code or 1)
        except KeyboardInterrupt:
            return 130
    return 0


def _kept(run: Run, lead: str) -> str:
    checkpoint = files.join(run.current, CHECKPOINT)
    return f" {lead} {checkpoint}" if files.is_file(checkpoint) else ""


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
