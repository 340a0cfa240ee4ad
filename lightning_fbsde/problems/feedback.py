"""What a problem needs, and what it cannot have, if its process reads the solution."""

import copy

import torch

from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.dates.calendar import Calendar
from lightning_fbsde.dates.schedule import dated_in, resolved
from lightning_fbsde.markets.base import Process
from lightning_fbsde.markets.coupled import CoupledSDE
from lightning_fbsde.markets.feedback import FeedbackProcess
from lightning_fbsde.problems.statement import STEPS, SUBSTEPS, Statement
from lightning_fbsde.problems.trial import Trial, attempted
from lightning_fbsde.settings import SettingError


def on_calendar(process: Process, calendar: Calendar) -> Process:
    """The process with every time in years, and those of its signal among its own."""
    process = resolved(process, calendar)
    if not isinstance(process, FeedbackProcess) or process.signal is None:
        return process
    twin = copy.copy(process)
    twin.signal = resolved(process.signal, calendar)
    vars(twin)["_signal_dates"] = list(dated_in(twin.signal))
    return twin


def first_state(trial: Trial) -> list[float]:
    """That of any process. One with feedback is not run for it, so the checks can name a fault."""
    process = trial.problem.process
    if not isinstance(process, FeedbackProcess):
        return trial.paths().x[0, 0].tolist()
    process.require_start()
    signal = process.signal_path(trial.grid, trial.dw, trial.jumps)
    return process.first_state(signal[:, 0])[0].tolist()


def with_feedback(problem: Statement, process: FeedbackProcess) -> FeedbackProcess:
    """The process as it suits the rest of the problem, or a `SettingError` if it cannot."""
    process.require_start()
    name, coupled = type(process).__name__, isinstance(process, CoupledSDE)
    refusals = {
        "a script with choices": problem.exercise.modes is not None,
        "problem.exercise_dates": coupled and problem.exercise.early,
        "a payment with after=": coupled and problem.payoff.lags() is not None,
        "a problem.driver that does more than discount": (
            not coupled and problem.discount_rate is None
        ),
        f"{name}.jump_noise": process.jump_noise is not getattr(process.signal, "jump_noise", None),
        f"{name}.simulate": "simulate" in process.overridden,
    }
    for setting in filter(refusals.get, refusals):
        raise problem.feedback_refusal(setting)
    if not isinstance(process, CoupledSDE):
        return process

    def paid(trial: Trial) -> torch.Tensor:
        start = process.start.like(trial.dw)
        still = Paths(process, trial.grid, start.repeat(2, trial.grid.fine_steps + 1, 1))
        return trial.problem.payoff.terminal(still)[0].reshape(-1).nan_to_num(0, 0, 0)

    try:
        return process.paying(attempted(paid, problem, [problem.grid(STEPS, SUBSTEPS)], 2))
    except SettingError:
        raise
    except Exception as error:
        name = type(problem.payoff).__name__
        raise SettingError(f"{name}.terminal raised {type(error).__name__}: {error}") from error
