"""Starting from the weights of an earlier run."""

import copy
import datetime as dt
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.dates.calendar import optional_date, parse_time
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.estimation.pathwise import pathwise
from lightning_fbsde.model.model import Model
from lightning_fbsde.parts.component import (
    Component,
    changed,
    class_path,
    differences,
    plain,
    rebuild,
    require_own_classes,
)
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.sampling.source import Source
from lightning_fbsde.settings import SettingError
from lightning_fbsde.solvers.checkpoint import PROGRESS_KEY, description, migrate_weights


def kept_terms(checkpoint: dict[str, Any], problem: Problem) -> dict[str, Any]:
    """The earlier run's values of the terms that `problem` would take from today's market.

    No class is imported but ours and those of `problem`, whatever the checkpoint names.
    """
    saved, names = description(checkpoint)["problem"]["init_args"], problem.terms_from_market
    if not names or saved["payoff"]["class_path"] != class_path(type(problem.payoff)):
        return {}
    try:
        parts = {
            "process": _rebuilt(saved["process"], problem.market),
            "payoff": _rebuilt(saved["payoff"], problem.payoff),
        }
        others = (
            "maturity",
            "today",
            "holidays",
            "day_count",
            "names",
            "assets",
            "start",
            "fixings",
        )
        dates = {key: saved[key] for key in others if key in saved}
        earlier = Problem(**parts, **dates).payoff
    except SettingError as error:
        raise SettingError(
            f"weights_from: cannot tell what the earlier run fixed problem.payoff.{names[0]} at "
            f"({error}): set it"
        ) from error
    terms = {name: plain(getattr(earlier, name)) for name in names}
    return {k: v for k, v in terms.items() if v != plain(getattr(problem.payoff, k))}


def _rebuilt(saved: dict[str, Any], current: Component) -> Any:
    same = saved["class_path"] == class_path(type(current))
    require_own_classes(saved["init_args"] if same else saved, "the checkpoint")
    return changed(current, "it", rebuild(saved["init_args"])) if same else rebuild(saved)


def moved_dates(checkpoint: dict[str, Any], problem: Problem) -> str | None:
    """A warning, if `today` has moved and has taken the contract's dates with it."""
    then = description(checkpoint)["problem"]["init_args"].get("today")
    if problem.start or not (then and problem.today) or optional_date("", then) == problem.today:
        return None
    maturity = parse_time("", problem.describe()["init_args"]["maturity"])
    times = [maturity, *(time for each in problem.schedules for time in each.placed)]
    if all(isinstance(t, dt.date) for t in times) and not any(s.made for s in problem.schedules):
        return None
    return (
        f"problem.today was {then} in weights_from, and the contract's dates have moved with it. "
        f"For the same trade on a later day, set problem.start to {then}"
    )


def on_steps_of(
    grid: TimeGrid, checkpoint: dict[str, Any], ours: dict[str, Tensor]
) -> dict[str, Any]:
    """The checkpoint, where each of the grid's steps has the weights of the earlier step that was
    as far from the maturity. ours: those of a model on the grid."""
    theirs = weights_of(checkpoint, ours)
    count = len(theirs["inputs.scaler.mean"])
    even = np.linspace(0, grid.maturity, count + 1)
    dates = np.array(checkpoint.get(PROGRESS_KEY, {}).get("step_dates", even))
    middles = (grid.step_dates[1:] + grid.step_dates[:-1]) / 2 + dates[-1] - grid.maturity
    steps = np.searchsorted(dates[1:-1], middles)
    steps[1:] = steps[1:].clip(min(1, count - 1))  # The first step has learnt from one state.

    def moved(name: str, x: Tensor) -> Tensor:
        by_step = x.ndim > 1 and len(x) == count and len(ours.get(name, ())) == grid.steps
        return x[steps] if by_step else x

    return checkpoint | {"state_dict": {f"model.{k}": moved(k, x) for k, x in theirs.items()}}


def iterations_of(checkpoint: dict[str, Any]) -> int:
    """All that its weights have had, on any day."""
    earlier = checkpoint.get(PROGRESS_KEY, {}).get("pace", {}).get("earlier", 0)
    return earlier + checkpoint["global_step"]


def require_same_shapes(
    checkpoint: dict[str, Any], current: dict[str, Any], weights: dict[str, Tensor]
) -> None:
    """Raise unless the checkpoint's weights have the shapes of those that `current` describes."""
    theirs, ours = (
        {k: tuple(v.shape) for k, v in each.items()}
        for each in (weights_of(checkpoint, weights), weights)
    )
    if theirs == ours:
        return
    saved, (there, here) = (
        description(checkpoint),
        (each.get("inputs.scaler.mean") or each["scaler.mean"] for each in (theirs, ours)),
    )
    found = [
        line for part in ("data", "model") for line in differences(saved[part], current[part], part)
    ]
    if there[0] != here[0]:
        found.insert(0, f"the grid has {there[0]} steps there and {here[0]} here")
    if there[2] != here[2]:
        found.append(f"the assets and the payoff give {there[2]} inputs there and {here[2]} here")
    reason = (
        "; ".join(found)
        or "the networks have other outputs, as with other strikes, assets or modes"
    )
    raise SettingError(f"weights_from has weights of another shape: {reason}")


def best_start(fresh: Model, checkpoint: dict[str, Any], source: Source, size: int) -> Model:
    """The earlier weights with their own scaling, or scaled anew, whichever does better on a pilot.

    The first suits a market that has moved a little, and the second a change of units.
    """
    kept = copy.deepcopy(fresh)
    kept.load_state_dict(weights_of(checkpoint, fresh.state_dict()))
    rescaled = copy.deepcopy(kept)
    own = {name for name, _ in fresh.named_parameters()}
    rescaled.load_state_dict(
        {k: v for k, v in fresh.state_dict().items() if k not in own}, strict=False
    )

    def miss(model: Model) -> float:
        batch = replace(source, sampler=model.adapt(source.sampler)).batch(Purpose.PILOT, 1, size)
        samples = pathwise(model, batch)
        gap = torch.sub(*samples.bounds).mean().abs() if samples.bounds else 0
        return float((samples.y0.std(0).mean() + 10 * gap).nan_to_num(float("inf")))

    best = min((kept, rescaled), key=miss)
    # Today's value is the one that no input can correct, since every path has the same.
    batch = replace(source, sampler=best.adapt(source.sampler)).batch(Purpose.PILOT, 2, size)
    inputs = best.inputs(batch.features)
    scheme = best.scheme(inputs, batch)
    if batch.features.problem.exercise.modes:
        held = scheme.held(scheme.backward(best.rule(inputs, batch.features)))[0].mean(0)
    else:
        held = scheme.without_today(pathwise(best, batch).attained).mean(0)
    best.value.centre(held[None, None], inputs, batch.features)
    return best


def weights_of(checkpoint: dict[str, Any], ours: dict[str, Tensor]) -> dict[str, Tensor]:
    """The checkpoint's, by their names in the model. ours: those of the model that takes them."""
    if "value.mean" in ours and "model.value.mean" in checkpoint["state_dict"]:
        migrate_weights(checkpoint, ours)
    stored = checkpoint["state_dict"].items()
    return {
        name.removeprefix("model."): value for name, value in stored if name.startswith("model.")
    }
