"""Our choice of the `data` and `model` sections for a problem with feedback."""

from typing import Any, cast

from lightning_fbsde.feedback.expansion import FEW
from lightning_fbsde.feedback.observer import signs_own_path
from lightning_fbsde.markets.feedback import FeedbackProcess
from lightning_fbsde.problems.statement import STEPS, SUBSTEPS
from lightning_fbsde.solvers.presets.data import fading
from lightning_fbsde.solvers.presets.dates import Steps, on_default_dates
from lightning_fbsde.solvers.presets.kind import Kind

# A policy loses by standing still between dates, and not all of that can be extrapolated away.
_CONTROL_STEPS, _COUPLED_STEPS = 100, 50
# On few coordinates a batch costs little more than its loop over time.
_LARGE_BATCH, _SMALL_BATCH = 256, 128


def feedback_sections(kind: Kind) -> dict[str, dict[str, Any]]:
    problem, process = kind.problem, cast(FeedbackProcess, kind.problem.process)
    dates = {key: kind.data.get(key, value) for key, value in _steps(kind)._asdict().items()}
    few, signature = len(problem.start_state) <= FEW, {"depth": 0}
    own = signs_own_path(problem)
    if own or process.signal is not None:
        signed = len(problem.start_state) - process.own_size * (not own)
        signed = signed if own else (process.signal and process.signal.signed_size) or signed
        # A contract's past is often a time integral, which lies on the second level.
        depth = kind.data.get("depth", 2 if own and signed <= 2 else 1)
        signature = fading(problem, problem.grid(**dates), signed, depth)
    data = {**dates, "batch_size": _LARGE_BATCH if few else _SMALL_BATCH, **signature}
    return {
        "data": {**data, "signature_backend": "torch"},
        "model": {
            "class_path": "lightning_fbsde.FeedbackSolver",
            "init_args": {},
        },
    }


def _steps(kind: Kind) -> Steps:
    problem, traits = kind.problem, kind.problem.traits
    wanted = _CONTROL_STEPS if problem.has_control else _COUPLED_STEPS
    if own := cast(FeedbackProcess, problem.process).steps:
        return Steps(own, 1)
    if traits.reads_steps or (traits.reads_fine_dates and kind.data.keys() & {"steps", "substeps"}):
        return Steps(STEPS, SUBSTEPS)
    return on_default_dates(problem, wanted) if traits.reads_fine_dates else Steps(wanted, 1)
