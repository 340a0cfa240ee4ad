"""Making the model of a problem with feedback, and scaling it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from lightning_fbsde.estimation.evaluation import Evaluation
from lightning_fbsde.feedback.context import FeedbackContext
from lightning_fbsde.feedback.control import ControlModel
from lightning_fbsde.feedback.coupling import CoupledModel
from lightning_fbsde.feedback.model import FeedbackModel
from lightning_fbsde.feedback.observer import signs_own_path
from lightning_fbsde.feedback.rollout import Decision, Draws, rolled
from lightning_fbsde.markets.coupled import CoupledSDE
from lightning_fbsde.markets.feedback import FeedbackProcess
from lightning_fbsde.problems.checks import check_problem
from lightning_fbsde.sampling.footprint import Footprint
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.sampling.source import Source
from lightning_fbsde.settings import NonFiniteError, SettingError
from lightning_fbsde.signatures.expanding import ExpandingSignature
from lightning_fbsde.tensors import full_precision

_PILOT_PATHS = 1024
# Apart from the pilots that show the shapes and find the first feedback.
_FIRST_PILOT = 2


def adapted(source: Source) -> Source:
    """With a sampler for the model, which is `on` the source's device."""
    return replace(source, sampler=suited(source.sampler).on(source.like))


def suited(sampler: Sampler) -> Sampler:
    """The one that the model takes. Its problem may be a copy, whose traits are tried anew."""
    problem = sampler.problem
    process = cast(FeedbackProcess, problem.process)
    signs = process.signal is not None or signs_own_path(problem)
    # Nothing here would check that a user's payments are never negative.
    if not problem.payoff.as_shipped or "flow" in process.overridden:
        problem = problem.believing(problem.traits.amended(nonnegative=False))
    if isinstance(process, CoupledSDE):  # X reads the y of a contract that is alive, or is not.
        problem = problem.with_sampled_touches()
    return replace(
        sampler,
        problem=problem,
        signature=sampler.signature if signs else ExpandingSignature(0),
        # Between a contract's own dates its memory stands still. Y must be learnt there too.
        refinement=1 + (isinstance(process, CoupledSDE) and problem.traits.reads_fine_dates),
    )


def require_suitable(source: Source, evaluation: Evaluation) -> int:
    """The size of the state, or a `SettingError` if the problem cannot be solved as it is set."""
    problem, name = source.sampler.problem, type(source.sampler.problem.process).__name__
    if not problem.has_feedback:
        raise SettingError(f"these networks are for paths with feedback, and {name} has none")
    for asked in [*evaluation.risk, *["path_values"] * evaluation.path_values]:
        raise problem.feedback_refusal(f"evaluation.{asked}")
    if evaluation.points == "sobol":
        raise problem.feedback_refusal("evaluation.points sobol")
    return check_problem(problem, source.sampler.grid, source.like)


def checked(
    source: Source, evaluation: Evaluation, hidden: Sequence[int], batch_size: int
) -> dict[str, Tensor]:
    """Some untrained weights, or a `SettingError` if they cannot be trained on such batches."""
    state, sampler = require_suitable(source, evaluation), adapted(source).sampler
    dates = replace(sampler, grid=sampler.simulated.without_substeps, refinement=1)
    Footprint(dates, state, 3 * sum(hidden)).require("data.batch_size", batch_size, source.like)
    return untrained(source, hidden).state_dict()


def untrained(source: Source, hidden: Sequence[int]) -> FeedbackModel:
    """Its weights come from the source's seed, so they are the same on every rank."""
    sampler, like = adapted(source).sampler, source.like
    process = cast(FeedbackProcess, sampler.problem.process)

    def trial(date: int, t: Tensor, x: Tensor, observed: Tensor) -> Decision:
        u = process.trial_feedback(t, x, torch.zeros_like(x[:, :1]))
        return Decision(u, u)

    with torch.no_grad(), torch.random.fork_rng(devices=[]), full_precision(like.device):
        torch.default_generator.manual_seed(source.seeds(Purpose.WEIGHTS, 0)[0])
        noise = sampler.noise(2, source.seeds(Purpose.PILOT, 0)[0], like)
        kind = CoupledModel if isinstance(process, CoupledSDE) else ControlModel
        return kind(rolled(sampler, Draws.of(noise, sampler), trial), hidden).to(like)


def prepare(context: FeedbackContext) -> None:
    """Find a first feedback, and scale the networks to its paths, which that itself moves."""
    with full_precision(context.source.like.device):
        noise = context.noise(Purpose.PILOT, 1, 64, whole=True)[0]
        context.model.prepare(context.sampler, noise)
    for index in range(2):
        rescale(context, index)


def rescale(context: FeedbackContext, index: int) -> None:
    """On pilot paths, which are the same on every rank."""
    size, model = max(min(_PILOT_PATHS, context.piece // 2), 64), context.model
    noise = context.noise(Purpose.PILOT, _FIRST_PILOT + index, size, whole=True)[0]
    with full_precision(model.start.device):
        model.fit(model.explore(context.sampler, noise))
    if not all(each.isfinite().all() for each in model.buffers()):
        raise NonFiniteError(
            "the paths are not finite under the feedback that training tries. Bound any control, "
            "raise data.steps, and check the process and payoff on extreme paths"
        )
