"""Experiments on the networks: some states of the paths, each continued many times."""

import torch
from torch import Tensor

from lightning_fbsde.feedback.context import FeedbackContext
from lightning_fbsde.feedback.rollout import Draws
from lightning_fbsde.sampling.seeds import Purpose

# On longer grids, the states lie on a sample of the dates.
_MOST_DATES = 128
# The batch indices that one set of continuations may take up, and the sets of one experiment.
_INDICES, _SETS = 16, 4


class Continuations:
    """S paths, each with a date of its own from which it is continued J times.

    The dates cover the grid evenly: each of the n `dates` has S / n paths, which lie together.
    Continuations come in pairs, with opposite noise on their first steps and the same after those.

    Args:
        states: about S, on each rank.
        branches: J, a multiple of four.
        held: how many first steps there are. A nudge lasts for that many.
        index: keeps the paths of different experiments apart.

    Attributes:
        rollout: the S paths themselves.
        date: (S,) each one's fine date.
    """

    def __init__(
        self, context: FeedbackContext, states: int, branches: int, held: int, index: int
    ) -> None:
        self.context, self.branches, self._index = context, branches, index * _INDICES * _SETS
        sampler, like = context.sampler, context.source.like
        steps = sampler.simulated.fine_steps
        count = min(steps, _MOST_DATES, states)
        seed = context.source.seeds(Purpose.NESTED, self._index)[0]
        noise = sampler.noise(count * max(states // count, 1), seed, like)
        self.generator = noise.generator
        places = torch.arange(count).to(like) + like.new_empty(count).uniform_(
            0, 0.999, generator=self.generator
        )
        self.dates = (places.double() * (steps / count)).long()
        self.date = self.dates.repeat_interleave(len(noise.dw) // count)
        since = torch.arange(steps, device=like.device)[:, None] - self.date
        self._first = (since >= 0) & (since < held)
        self._draws = Draws.of(noise, sampler)
        self.rollout = context.model.roll(sampler, self._draws)

    def at_dates(self, series: Tensor) -> Tensor:
        """(F, S, ...) -> (S, ...)."""
        return series[self.date, torch.arange(len(self.date), device=series.device)]

    def on_dates(self, values: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """The values (s, k) of some rows -> (F, s, k), which is zero but on their first steps."""
        return values * self._first[:, rows, None]

    def misses(self) -> tuple[Tensor, Tensor]:
        """(S, J, V) what each continuation was worth beyond the value network's forecast, and
        (S, J, noise) its first dW."""

        def task(rows: Tensor, draws: Draws) -> tuple[Tensor, Tensor]:
            model, place = self.context.model, (self.date[rows], torch.arange(len(rows)).to(rows))
            rollout = model.roll(self.context.sampler, draws)
            outcome = model.outcome(rollout)
            return (outcome.realised - outcome.value)[place], rollout.dw[place]

        misses, dw = self._map(1, 1, task)
        return misses, dw

    def surprises(self, nudge: Tensor) -> Tensor:
        """(S, J, V) the effect on y0 of adding `nudge` (S, size) to the feedback for one step,
        in place of taking it away, less the effect that the networks foresee. It is the mean over
        the first steps."""

        def task(rows: Tensor, draws: Draws) -> tuple[Tensor]:
            model, series = self.context.model, self.on_dates(nudge[rows], rows)
            both = draws.mapped(lambda each: torch.cat([each, each]))
            rollout = model.roll(self.context.sampler, both, torch.cat([series, -series], 1))
            return (torch.sub(*model.outcome(rollout).y0.chunk(2)),)

        return self._map(2, 2, task)[0] / self._first.sum(0)[:, None, None]

    def _map(self, which: int, copies: int, task: object) -> list[Tensor]:
        """task(rows (b,), draws) gives tensors (b, ...) -> each as (S, J, ...)."""
        context, device = self.context, self.date.device
        pairs = torch.arange(len(self.date), device=device).repeat_interleave(self.branches // 2)
        pieces = pairs.split(max(context.piece // (2 * copies), 1))

        def piece(i: int, seed: int) -> tuple[Tensor, ...]:
            rows = pieces[i].repeat_interleave(2)
            return task(rows, self._continued(rows, seed))  # type: ignore[operator]

        found = context.map(Purpose.NESTED, self._index + which * _INDICES, len(pieces), piece)
        context.tick("nested")
        return [
            torch.cat(each).unflatten(0, (-1, self.branches)) for each in zip(*found, strict=True)
        ]

    def _continued(self, rows: Tensor, seed: int) -> Draws:
        sampler = self.context.sampler
        noise = sampler.noise(len(rows) // 2, seed, self.context.source.like)
        fresh = Draws.of(noise, sampler).mapped(lambda each: each.repeat_interleave(2, 0))
        date = self.date[rows]
        fresh.dw[1::2] *= 1 - 2 * self._first[:, rows[1::2]].T[..., None]
        past = torch.arange(fresh.dw.shape[1], device=rows.device) < date[:, None]

        def spliced(own: Tensor | None, later: Tensor | None) -> Tensor | None:
            if own is None or later is None:
                return None
            return own[rows].where(past if own.ndim == 2 else past[..., None], later)

        return Draws(*map(spliced, self._draws, fresh))  # type: ignore[arg-type]
