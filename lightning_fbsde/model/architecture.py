"""The settings that fix a model's shape."""

from dataclasses import dataclass, replace
from typing import Any, get_args

from torch import Tensor

from lightning_fbsde.model.embedding import EmbeddingKind
from lightning_fbsde.model.networks import Activation
from lightning_fbsde.problems.checks import check_problem
from lightning_fbsde.sampling.memory import Footprint
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.settings import SettingError, as_list, choice, count, flag
from lightning_fbsde.signatures.expanding import ExpandingSignature


@dataclass(frozen=True)
class Architecture:
    """See `SigSolver` for the meaning of each field."""

    hidden: list[int]
    value_hidden: list[int]
    activation: Activation
    share_weights: bool
    state_inputs: bool
    asset_increments: bool
    directions: int
    embedding: EmbeddingKind | None
    embedding_size: int
    ranks: int = 0
    inner_paths: int = 0
    proportional: bool = False
    no_touch: bool = False
    learn_directions: bool = True
    stationary: bool = False

    def __post_init__(self) -> None:
        flag("model.share_weights", self.share_weights)
        flag("model.state_inputs", self.state_inputs)
        flag("model.asset_increments", self.asset_increments)
        choice("model.activation", self.activation, get_args(Activation))
        count("model.directions", self.directions, 0, 64)
        choice("model.embedding", self.embedding, (None, *get_args(EmbeddingKind)))
        count("model.embedding_size", self.embedding_size)
        flag("model.proportional", self.proportional)
        flag("model.no_touch", self.no_touch)
        flag("model.learn_directions", self.learn_directions)
        flag("model.stationary", self.stationary)
        count("model.ranks", self.ranks, low=0)
        if count("model.inner_paths", self.inner_paths, low=0) % 2:
            raise SettingError("model.inner_paths must be even: they come in pairs")

    def adapt(self, sampler: Sampler) -> Sampler:
        """The same paths: ranked, or left unsigned if the model embeds them first."""
        sampler = replace(sampler, no_touch=self.no_touch)
        if self.ranks:
            unsigned = ExpandingSignature(0, backend=sampler.signature.backend)
            return replace(
                sampler, signature=unsigned, precomputes_signature=True, ranks=self.ranks
            )
        # An embedding with nothing to embed would stall distributed runs.
        embeds = self.embedding and sampler.signature.depth and sampler.grid.steps > 1
        return replace(sampler, precomputes_signature=not embeds)

    def check(self, sampler: Sampler, batch_size: int, like: Tensor) -> Footprint:
        """Raise `SettingError` if such a model cannot run on these paths. It allocates little."""
        if self.proportional and not sampler.problem.process.bridge_scale.positive:
            raise SettingError("model.proportional needs a market, whose prices are positive")
        if self.no_touch and not sampler.problem.process.hedging_assets:
            raise SettingError("model.no_touch needs a market, whose prices are positive")
        if self.ranks and not self.state_inputs:
            raise SettingError("model.ranks needs model.state_inputs")
        if not (self.state_inputs or sampler.signature.depth):
            raise SettingError("data.depth 0 leaves no inputs unless model.state_inputs is true")
        # The state's size is known only after a trial run, which must itself fit.
        self.footprint(sampler, 1).require("data.batch_size", batch_size, like)
        footprint = self.footprint(sampler, check_problem(sampler.problem, sampler.grid, like))
        footprint.require("data.batch_size", batch_size, like)
        return footprint

    def footprint(self, sampler: Sampler, state: int) -> Footprint:
        """The memory that a path takes, if its state has that size."""
        networks = 1 if self.share_weights else sampler.grid.steps
        return Footprint(
            sampler,
            signed_dimension=(sampler.problem.process.signed_size or state)
            if sampler.precomputes_signature
            else self.embedding_size,
            width=sum(self.hidden + self.value_hidden),
            input_copies=networks * sum(self.hidden[:1]) + sum(self.value_hidden[:1]),
        )


def widths(name: str, value: Any) -> list[int]:
    """The widths of hidden layers."""
    items = as_list(value)
    if items is None:
        raise SettingError(f"{name} must be a list of layer widths, got {value!r}")
    return [count(name, item) for item in items]
