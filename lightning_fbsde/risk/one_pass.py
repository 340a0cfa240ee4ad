"""Many Greeks from one set of paths, by the likelihood ratio of `estimation.likelihood`."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.held_dates import HeldDates
from lightning_fbsde.estimation.likelihood import HedgedPaths, pieces
from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.risk.effects import Effect
from lightning_fbsde.risk.factors import Sensitivity, enough, from_the_gap
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose

# A sample is the mean of up to this many paths, since a matrix for each path would cost too much.
_GROUP = 16
# The first batch index of the pilot, apart from the estimate's others.
_PILOT = 48
# The noise to aim for, in tolerances of a Greek's own size; but at most this far within `aim`.
_OWN_SHARE, _TIGHTER = 25, 3


class Entries(NamedTuple):
    """The moments (C, entries) of a Greek over `paths`. Its first `values` rows are its own."""

    moments: Moments
    paths: int
    values: int

    @property
    def noise(self) -> Tensor:
        return self.moments.stderr[: self.values]

    def sensitivity(self, effect: Effect, y0: Tensor) -> Sensitivity:
        mean, values = self.moments.mean, self.values
        rule = from_the_gap(mean, self.moments.stderr)[values:] if len(mean) > values else 0 * mean
        rounding, missed = 1e-7 * y0.abs()[:, None] / effect.step, effect.curved * mean[:values]
        return Sensitivity(mean[:values], self.noise, rule.hypot(rounding).hypot(missed))


class OnePass:
    """It starts from three guesses: of the dates that the contract reads, that it reads no market
    but the paths, and that it does not read today's prices. Its own paths check them, and it starts
    again without any that they refute. A Greek that needs the last is then left out.

    Args:
        effects: by the name of their Greek.
    """

    def __init__(self, context: EvaluationContext, effects: Mapping[str, Effect]) -> None:
        self.context, self.effects = context, dict(effects)
        self._guesses = HeldDates.guesses(context.sampler)

    def pilot(self) -> dict[str, Entries]:
        """A first look, on paths that are not reported."""
        evaluation = self.context.evaluation
        paths = min(evaluation.pilot_paths, evaluation.max_paths)
        *_, found = self.batches(Purpose.PILOT_ESTIMATE, paths, _PILOT)
        return found

    def aim(self, name: str, y0: Tensor) -> Tensor:
        """(V, entries) the noise that is enough for a Greek, given the price (V,)."""
        effect, allowed = self.effects[name], self.context.evaluation.largest_error(y0)
        return enough(allowed[:, None], effect.order, effect.scales.to(y0))

    def measured(self, y0: Tensor, paths: int) -> dict[str, Sensitivity]:
        """(V, entries) for each Greek, from at most so many paths."""
        least = self.context.evaluation.least_paths
        for found in self.batches(Purpose.GREEKS, paths):
            if all(e.paths >= least and self._precise(n, e, y0) for n, e in found.items()):
                break
        return {name: each.sensitivity(self.effects[name], y0) for name, each in found.items()}

    def batches(self, purpose: Purpose, paths: int, first: int = 0) -> Iterator[dict[str, Entries]]:
        """The moments so far, after each batch. first: the index of the first."""
        if not self.effects:
            yield {}
            return
        context, ranks = self.context, self.context.source.world_size
        size = min(max(paths // ranks, 2), context.size)
        group, paths = (
            min(max(size // 256, 1), _GROUP),
            size * ranks * max(paths // ranks // size, 1),
        )
        task = partial(self._task, group, purpose == Purpose.PILOT_ESTIMATE)
        for moments in context.measure(purpose, paths, task, first, size):
            counts = [len(each.scales) for each in self.effects.values()]
            means, variances = (each.tensor_split([sum(counts)], 1) for each in moments[1:])
            if self._gave_up((means[1][0] > 0).tolist()):
                yield from self.batches(purpose, paths, first)
                return
            parts = zip(
                self.effects, means[0].split(counts, 1), variances[0].split(counts, 1), strict=True
            )
            yield {
                name: Entries(
                    Moments(moments.paths, *own), moments.paths * group, context.model.values
                )
                for name, *own in parts
            }

    def _precise(self, name: str, found: Entries, y0: Tensor) -> bool:
        """These paths are cheap, so a first-order Greek that is small gets more of them. One that
        is large beside the price gets fewer."""
        aim, effect = self.aim(name, y0), self.effects[name]
        own = self.context.evaluation.tolerance * found.moments.mean[: found.values].abs()
        if effect.order == 1:
            aim = (_OWN_SHARE * own).clamp(aim / _TIGHTER, aim).maximum(effect.ample * own)
        return bool((found.noise <= aim).all())

    def _task(self, group: int, thorough: bool, sampler: Sampler, noise: Noise) -> Tensor:
        """(B / group, C, n): each effect's entries, and then whether each guess was refuted."""
        rows = []
        for part in pieces(sampler, noise):
            paths = HedgedPaths(self.context.model, sampler, part, self._guesses[0])
            found = [each.samples(paths, group).double() for each in self.effects.values()]
            flags = found[0].new_tensor(self._refuted(paths, thorough))
            rows.append(torch.cat([*found, flags.expand(*found[0].shape[:2], -1)], 2))
        return torch.cat(rows)

    def _refuted(self, paths: HedgedPaths, thorough: bool) -> list[bool]:
        """Whether too few dates are held. Then for each effect: whether it is direct, and whether
        the contract reads what it moves today. Unless `thorough`, one reading tries all at once, in
        one of the markets."""
        effects, x = self.effects.values(), paths.x
        scrambled = paths.held.scrambled(x) if self._guesses[1:] else x
        markets = [None, *(probe for each in effects for probe in each.probes())]
        turn = int(torch.randint(2**30, (), generator=paths.noise.generator, device=x.device))
        starts = [each.moved_today(paths) for each in effects]
        if not thorough:
            moved = [each for each in starts if each is not None] or [x[:, 0]]
            both = torch.cat([moved[turn % len(moved)][:, None], scrambled[:, 1:]], 1)
            if not paths.differ(markets[turn % len(markets)], both):
                return [False] * (1 + 2 * len(effects))
        flags = [scrambled is not x and paths.differ(x=scrambled)]
        for effect, start in zip(effects, starts, strict=True):
            flags.append(any(map(paths.differ, effect.probes())))
            flags.append(
                start is not None and paths.differ(x=torch.cat([start[:, None], x[:, 1:]], 1))
            )
        return flags

    def _gave_up(self, refuted: list[bool]) -> bool:
        """Drop the guesses that were refuted on any rank. Says whether there were any."""
        self._guesses = self._guesses[refuted[0] :]
        for name, direct, today in zip([*self.effects], refuted[1::2], refuted[2::2], strict=True):
            self.effects[name].direct |= direct
            if today:
                del self.effects[name]
        return any(refuted)
