"""The `model` section of a config."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any, Literal, get_args

from torch import Tensor

from lightning_fbsde.model.embedding import EmbeddingKind
from lightning_fbsde.model.networks import Activation
from lightning_fbsde.model.own_network import Network, described
from lightning_fbsde.problems.checks import check_problem
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.sampling.footprint import Footprint
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.settings import SettingError, as_list, choice, count, flag, positive
from lightning_fbsde.signatures.expanding import ExpandingSignature

Optimiser = Literal["adam", "soap"]
Schedule = Literal["one_cycle", "constant"]
# The settings that name a class.
NETWORKS = ("network", "value_network")
_MOST_DIRECTIONS = 64
# What the paper's algorithms leave no choice in.
_PAPER = {
    "share_weights": False,
    "state_inputs": False,
    "asset_increments": False,
    "directions": 0,
    "learn_directions": True,
    "ranks": 0,
    "inner_paths": 0,
    "no_touch": False,
    "stationary": False,
    "intrinsic": False,
    "sampling_drift": False,
}


@dataclass
class ModelSettings:
    """The networks, and how they are trained. Each is a keyword of the solvers.

    Args:
        hidden: the widths of the hidden layers for Z.
        value_hidden: the same for the continuation value.
        activation: the hidden layers' nonlinearity.
        share_weights: one network for Z at all steps, given the time; false for one per step.
        state_inputs: give Z's networks X and the running states, beside the signature.
        asset_increments: hedge with the assets' gains in place of dW, where there are assets.
        directions: how many learned directions carry higher-order martingale terms.
        embedding: a trainable map to fewer dimensions, ahead of the signature.
        embedding_size: its output dimension.
        learning_rate: the optimiser's peak rate.
        schedule: one_cycle warms up and then decays to zero at the last iteration. Unless
            `trainer.max_steps` is set, that iteration is chosen for the least total work.
        ranks: for a payoff that treats its assets alike, the networks see this many of the leading
            ones, in order, and no signature; 0 for the ordinary inputs.
        inner_paths: with early exercise, train the value on this many continuations a date.
        proportional: learn the value in units of the first price, as suits a lookback.
        optimiser: adam, or soap, which needs several times fewer iterations with shared weights.
        no_touch: also hedge with a no-touch option on each continuous barrier.
        learn_directions: if false, all directions are that of one unit of every asset, and so is
            the holding. That costs far less on many assets, and suits a basket.
        stationary: learn all steps nearly as one, as suits American exercise with no dated events.
        network: your own network for the hedge: a class, or its class_path. It is called as
            Network(inputs, outputs), and maps (N, B, inputs) to (N, B, outputs), with time first.
        value_network: the same for the continuation value.
        paper: train by Algorithm 1 or 2 of Sun and Bao as printed, with Euler's step under any
            driver. It overrides the settings that those leave no choice in.
        intrinsic: for a payoff of the final state, give the networks what it would pay if the
            maturity were now, and hedge along its gradient too.
        sampling_drift: under a strong driver, move the paths to where the price is made.
    """

    hidden: Sequence[int] = (64, 64)
    value_hidden: Sequence[int] = (32, 32)
    activation: Activation = "silu"
    share_weights: bool = True
    state_inputs: bool = True
    asset_increments: bool = True
    directions: int = 1
    embedding: EmbeddingKind | None = None
    embedding_size: int = 3
    learning_rate: float = 0.02
    schedule: Schedule = "one_cycle"
    ranks: int = 0
    inner_paths: int = 0
    proportional: bool = False
    optimiser: Optimiser = "adam"
    no_touch: bool = False
    learn_directions: bool = True
    stationary: bool = False
    network: Network = None
    value_network: Network = None
    paper: bool = False
    intrinsic: bool = False
    sampling_drift: bool = True

    def __post_init__(self) -> None:
        for each in fields(self):
            name, value = f"model.{each.name}", getattr(self, each.name)
            if each.type is bool:
                flag(name, value)
            elif each.type is int:
                count(name, value, low=0)
            elif each.type == Sequence[int]:
                setattr(self, each.name, widths(name, value))
            elif each.type in (Activation, Schedule, Optimiser):
                choice(name, value, get_args(each.type))
            elif each.name in NETWORKS:
                described(name, value)
        choice("model.embedding", self.embedding, (None, *get_args(EmbeddingKind)))
        count("model.directions", self.directions, 0, _MOST_DIRECTIONS)
        count("model.embedding_size", self.embedding_size)
        self.learning_rate = positive("model.learning_rate", self.learning_rate)
        if self.inner_paths % 2:
            raise SettingError("model.inner_paths must be even: they come in pairs")
        if self.paper:
            vars(self).update(_PAPER)

    def plain(self) -> dict[str, Any]:
        """As a config would state them."""
        networks = {key: described(f"model.{key}", getattr(self, key)) for key in NETWORKS}
        return {**vars(self), **networks}

    def adapt(self, sampler: Sampler) -> Sampler:
        """The same paths: ranked, or left unsigned if the model embeds them first."""
        require_no_feedback(sampler.problem)
        sampler = replace(sampler, no_touch=self.no_touch, raw_path=sampler.raw_path or self.paper)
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
        if self.intrinsic and (self.ranks or not sampler.problem.traits.has_intrinsic):
            raise SettingError(
                "model.intrinsic needs a payoff of the final state alone, with no early exercise "
                "and no model.ranks"
            )
        if sampler.problem.region and (self.embedding or not self.state_inputs):
            raise SettingError(
                "problem.region needs networks that see the state: it cannot have model.embedding "
                "or model.paper, and needs model.state_inputs"
            )
        if self.ranks and not self.state_inputs:
            raise SettingError("model.ranks needs model.state_inputs")
        if not (self.state_inputs or sampler.signature.depth):
            why = "under model.paper" if self.paper else "unless model.state_inputs is true"
            raise SettingError(f"data.depth 0 leaves no inputs {why}")
        # The state's size is known only after a trial run, which must itself fit.
        self.footprint(sampler, 1).require("data.batch_size", batch_size, like)
        footprint = self.footprint(sampler, check_problem(sampler.problem, sampler.grid, like))
        footprint.require("data.batch_size", batch_size, like)
        return footprint

    def footprint(self, sampler: Sampler, state: int) -> Footprint:
        """The memory that a path takes, if its state has that size."""
        networks = [
            (1 if self.share_weights else sampler.grid.steps, self.hidden),
            (1, self.value_hidden),
        ]
        signed = sampler.problem.process.signed_size or state
        return Footprint(
            sampler,
            signed_dimension=signed if sampler.precomputes_signature else self.embedding_size,
            width=sum(self.hidden) + sum(self.value_hidden),
            input_copies=sum(copies * sum(widths[:1]) for copies, widths in networks),
            weights=sum(copies * a * b for copies, widths in networks for a, b in pairwise(widths)),
        )


def require_no_feedback(problem: Problem) -> None:
    if problem.has_feedback:
        raise SettingError(
            f"the paths of {type(problem.process).__name__} depend on the solution, so its solver "
            "(model.class_path) must be lightning_fbsde.FeedbackSolver"
        )


def widths(name: str, value: Any) -> list[int]:
    items = as_list(value)
    if items is None:
        raise SettingError(f"{name} must be a list of layer widths, got {value!r}")
    return [count(name, item) for item in items]
