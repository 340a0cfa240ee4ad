"""The networks' inputs at the end of inner paths."""

from torch import Tensor

from lightning_fbsde.model.inputs import StepInputs
from lightning_fbsde.sampling.batch import PathFeatures
from lightning_fbsde.sampling.inner_paths import Continuations, InnerPaths


class InnerInputs:
    """Carries the signatures of B outer paths on along their continuations, so that none of those
    is signed from time 0.

    Args:
        faded_noise: (N, B, k) of the outer paths, if the networks take it.
    """

    def __init__(self, inputs: StepInputs, inner: InnerPaths, faded_noise: Tensor | None) -> None:
        self._inputs, self._sampler, self._faded_noise = inputs, inner.sampler, faded_noise
        path, grid = self._to_sign(inner.origin.x), inner.sampler.grid
        origin = inputs.embedded(inner.sampler.signed_origin(path))
        self._states = inner.sampler.signature.states(path, grid.steps, grid.clock(path), origin)

    def at_end(self, drawn: Continuations) -> tuple[Tensor, PathFeatures]:
        """The inputs (1, B * J, size) at the step `drawn.end`, and the features they come from."""
        sampler, path = self._sampler, drawn.by_origin(self._to_sign(drawn.x))
        grid, transform = sampler.grid, sampler.signature
        clock = grid.window(drawn.start, drawn.end).fine_times(path) / grid.maturity
        states = transform.extended(self._states[drawn.start], path, clock)
        there = PathFeatures(
            **vars(drawn.readings),
            problem=sampler.problem,
            grid=grid,
            transform=transform,
            signature=transform.features(states.flatten(0, 1)[None], path.shape[3]),
            path=[],
        )
        if sampler.noise_memory and self._faded_noise is not None:
            before = self._faded_noise[drawn.start]
            sums = sampler.noise_memory.extended(before, drawn.moves, clock.diff())
            there.faded_noise = sums.flatten(0, 1)[None]
        return self._inputs.at(drawn.end, there), there

    def _to_sign(self, x: Tensor) -> Tensor:
        if self._sampler.signature.depth == 0:
            return x
        x, embedding = self._sampler.to_sign(x), self._inputs.embedding
        return x if embedding is None else embedding(x)
