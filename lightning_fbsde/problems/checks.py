"""Running a problem's parts, to catch faults in users' classes before training and after it."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.markets.base import Market, Process, driven
from lightning_fbsde.markets.sde import SDE
from lightning_fbsde.problems.adapted import (
    Input,
    Series,
    require_adapted,
    require_any_batch,
    require_separate,
)
from lightning_fbsde.problems.calls import Shape, called, method_name
from lightning_fbsde.problems.driver_form import has_its_slopes
from lightning_fbsde.problems.feedback_checks import check_trial_feedback
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.statement import Statement
from lightning_fbsde.problems.trial import Trial
from lightning_fbsde.settings import SettingError
from lightning_fbsde.tensors import full_precision

# A prime, so that a transposed result seldom has the right shape by luck.
_PATHS = 61
# Paths on which to try each date, and the most rounds to spend on that.
_TRIES, _ROUNDS = 16, 12
_PATHS_FOR_GAINS = 2**13


def check_problem(problem: Problem, grid: TimeGrid, like: Tensor) -> int:
    """Raise `SettingError`, naming the method, for a bad shape, a non-finite value, randomness
    of its own, a look into the future or at other paths, or a false claim of convexity.

    Returns the size of the state.
    """
    with torch.inference_mode(False), torch.no_grad(), full_precision(like.device):
        trial = Trial.draw(problem, grid, like, _PATHS, problem.traits.continuous)
        paths = _check_shapes(trial)
        if not problem.traits.as_shipped:
            require_any_batch(partial(_simulated, trial), (trial.dw, trial.jumps))
            require_any_batch(partial(_read, trial), (paths.x, trial.uniform, trial.jumps))
            rounds = min(math.ceil(_TRIES * grid.steps / len(paths.x)), _ROUNDS)
            require_adapted_parts(trial, paths, rounds)
        _check_driver(problem, trial, paths)
        process = trial.problem.process
        admitted = vars(process).get("martingale") is False
        if isinstance(process, Market) and not (
            admitted or process.as_shipped or process.pays_cash
        ):
            _check_gains(Trial.draw(problem, grid, like, _PATHS_FOR_GAINS), process)
    return paths.x.shape[2]


def require_adapted_parts(trial: Trial, paths: Paths, rounds: int = 1) -> None:
    """Raise `SettingError` if, on these paths of the trial, the process, the payoff or the driver's
    state reads the future or other paths."""
    grid, dates = trial.grid, paths.t
    # The step date by which each fine date, and the fine step up to it, is known.
    known = (torch.arange(grid.fine_steps + 1, device=dates.device) - 1) // grid.substeps + 1
    dw, uniform, jumps = (Input(each, known[1:]) for each in trial[2:])
    if not trial.problem.process.as_shipped:
        require_adapted(partial(_simulated, trial), (dw, jumps), dates, rounds)
    require_adapted(partial(_read, trial), (Input(paths.x, known), uniform, jumps), dates, rounds)


def driver_at(problem: Statement, t: Tensor) -> Callable[..., Series]:
    """f as a function of the state, y and z, each (B, n, ...), at the n dates `t`."""

    def each(*series: Tensor) -> Series:
        by_date = (values.transpose(0, 1).contiguous() for values in series)
        f = partial(called, problem.driver, "f", [tuple(series[1][:, 0].shape)], finite=False)
        return {method_name(problem.driver, "f"): torch.stack(list(map(f, t, *by_date)), 1)}

    return each


def _simulated(trial: Trial, dw: Tensor, jumps: Tensor | None) -> Series:
    process, grid = trial.problem.process, trial.grid
    noise = {"dw": dw} if jumps is None else {"dw": dw, "jumps": jumps}
    given = [each.clone() for each in noise.values()]
    x = called(process, "simulate", [(len(dw), grid.fine_steps + 1, "state")], grid, *given)
    for (name, before), after in zip(noise.items(), given, strict=True):
        if not torch.equal(before, after):
            raise SettingError(f"{method_name(process, 'simulate')} must leave {name} unchanged")
    return {method_name(process, "simulate"): x[:, :: grid.substeps]}


def _read(
    trial: Trial, x: Tensor, uniform: Tensor | None, jumps: Tensor | None, finite: bool = False
) -> Series:
    """All that the parts make of paths. finite: whether to insist on that."""
    problem, grid, size = trial.problem, trial.grid, len(x)
    process, payoff = problem.process, problem.payoff
    paths, found = Paths(process, grid, x, uniform, jumps=jumps), {}
    steps, fine = (size, grid.steps + 1), (size, grid.fine_steps + 1)

    def read(owner: object, method: str, *shapes: Shape, given: Any = paths) -> None:
        if (value := called(owner, method, shapes, given, finite=finite)) is not None:
            by_date = shapes[0] == fine and method in ("cash_flows", "terminates")
            found[method_name(owner, method)] = (
                paths.at_steps(value.to(x).cumsum(1)) if by_date else value
            )

    states = paths.at_steps(x).contiguous()
    read(process, "coordinates", tuple(states.shape), given=states)
    read(payoff, "exercise", steps, (*steps, "values"), None)
    read(payoff, "state", (*steps, "k"), None)
    read(problem.driver, "state", (*steps, "k"))
    read(payoff, "cash_flows", fine, (*fine, "values"), None)
    read(payoff, "terminates", fine, None)
    terminal = called(payoff, "terminal", [(size,), (size, "values")], paths, finite=finite)
    last = torch.arange(grid.steps + 1, device=x.device)[:, None] == grid.steps
    found[method_name(payoff, "terminal")] = terminal.reshape(size, 1, -1).where(last, 0)
    if "ranking" in payoff.overridden and (ranking := type(payoff).ranking(payoff, paths)):
        found[method_name(payoff, "ranking")] = torch.cat([s for s in ranking if s is not None], 2)
    if isinstance(process, Market) and not process.as_shipped:
        units = states.new_ones(*steps, process.assets)
        found[method_name(process, "exposure")] = process.exposure_at(
            paths.t[:, None], states, units
        )
    return found


def _check_shapes(trial: Trial) -> Paths:
    problem, process = trial.problem, trial.problem.process
    if isinstance(process, SDE):
        _check_coefficients(process, process.require_start().to(trial.dw).repeat(len(trial.dw), 1))
    if problem.has_feedback:
        check_trial_feedback(trial)
    _simulated(trial, trial.dw, trial.jumps)
    problem.payoff.require_defined(paths := trial.paths())
    if isinstance(process, SDE):
        _check_coefficients(process, paths.x[:, -1].contiguous())
    if process.jump_noise is not None and not problem.has_feedback:
        _check_jumps(process, paths, trial.dw)
    found = _read(trial, paths.x, trial.uniform, trial.jumps, finite=True)
    stops = problem.exercise.early and problem.exercise.modes is None
    if stops and (name := method_name(problem.payoff, "exercise")) not in found:
        raise SettingError(f"problem.exercise_dates needs {name}, which is not defined")
    return paths


def _check_driver(problem: Problem, trial: Trial, paths: Paths) -> None:
    driver, name = trial.problem.driver, method_name(problem.driver, "f")
    state, y = driver.state(paths), trial.problem.payoff.terminal(paths).reshape(len(paths.x), -1)
    z = torch.randn(*y.shape, trial.dw.shape[2], generator=torch.Generator().manual_seed(0))
    y, z = y.to(paths.x), z.to(paths.x)
    for n in (0, -1):
        called(driver, "f", [tuple(y.shape)], paths.t[n], state[:, n].contiguous(), y, z)
    if not driver.as_shipped:
        points = (each[:, None].expand(-1, len(paths.t), *each.shape[1:]) for each in (y, z))
        f, given = driver_at(trial.problem, paths.t), (state, *points)
        require_separate(f, given)
        require_any_batch(f, given)
        if not has_its_slopes(trial):
            raise SettingError(
                f"{name} has other slopes in y or z than its gradient says, as after detach() or "
                "NumPy: write it in torch operations that have gradients"
            )
    claim, form = driver.convexity, problem.traits.driver_form
    if claim not in (-1, 0, 1):
        raise SettingError(f"{method_name(driver, 'convexity')} must be -1, 0 or 1, got {claim!r}")
    if claim and not (form.convex if claim > 0 else form.concave):
        shape, side = ("convex", "above") if claim > 0 else ("concave", "below")
        raise SettingError(
            f"{method_name(driver, 'convexity')} says that {name} is {shape} in (y, z), but "
            f"between two random points it lies {side} their chord: correct it, or set it to 0"
        )


def _check_gains(trial: Trial, market: Market) -> None:
    """Warn if the market's own gains have a mean, with those built from dW as control."""
    grid, x = trial.grid, (paths := trial.paths()).at_steps(paths.x)
    dw = trial.dw.unflatten(1, (grid.steps, -1)).sum(2)
    excess = market.gains(grid, x) - market.lognormal_gains(grid, x, dw)
    excess = (excess / x[0, 0, : market.assets]).cumsum(1)
    mean = excess.mean(0)
    if len(x) >= _PATHS and (mean.abs() > 6 * excess.std(0) / len(x) ** 0.5 + 1e-5).any():
        warnings.warn(
            f"{method_name(market, 'simulate')} does not grow at the rate that `carry` states: the "
            f"discounted gains have a mean of {mean.flatten()[mean.abs().argmax()]:.2%} of the "
            "spot. The price is that of the simulated paths, hedged with dW",
            stacklevel=2,
        )


def _check_jumps(process: Process, paths: Paths, dw: Tensor) -> None:
    """Extremes between dates rest on `after_jump` undoing what `simulate` did."""
    law = process.jump_noise
    assert law is not None
    grid, state = paths.grid, paths.x[:, 0]
    marks = torch.linspace(-1, 1, len(dw)).to(dw).repeat_interleave(law.sources)
    which = torch.arange(law.sources, device=dw.device).repeat(len(dw))

    def sized(marks: Tensor, which: Tensor) -> Series:
        return {
            method_name(law, "size"): called(law, "size", [(len(marks),)], marks, which)[:, None]
        }

    require_any_batch(sized, (marks, which))
    if paths.uniform is None:
        return
    sizes = law.size(marks, which).view(len(dw), -1)
    jumps = dw.new_zeros(len(dw), grid.fine_steps, law.sources)
    before = driven(process.simulate, grid, dw, jumps)[:, 1, 0]
    jumps[:, 0] = sizes
    after = driven(process.simulate, grid, dw, jumps)[:, 1]
    undone = called(process, "after_jump", [tuple(state.shape)], after, -sizes)[:, 0]
    close = (undone - before).abs().max() <= 1e-4 * before.abs().max() + 1e-6
    if not (close or 1 in grid.positions(process.jump_times)):  # A dividend may end that step too.
        raise SettingError(
            f"{method_name(process, 'after_jump')} with the opposite sizes does not undo the jumps "
            "that end a step of `simulate`, as continuous monitoring needs: define it to match"
        )


def _check_coefficients(sde: SDE, x: Tensor) -> None:
    def both(x: Tensor) -> Series:
        noise = () if sde.noise_type == "diagonal" else (sde.noise_size,)
        shapes = {"f": tuple(x.shape), "g": (*x.shape, *noise)}
        return {
            method_name(sde, name): called(sde, name, [shape], x.new_zeros(()), x, finite=False)[
                :, None
            ]
            for name, shape in shapes.items()
        }

    require_separate(both, [x])
