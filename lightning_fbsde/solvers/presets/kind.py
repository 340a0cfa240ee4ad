"""The kinds of problem that the presets tell apart."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lightning_fbsde.problems.problem import Problem

# Above this many noises, a signature of the whole state is too large to pay its way.
_MOST_SIGNED = 4
# Above this many, a step is dear, and a direction in the noise is hard to find.
_MANY_NOISES = 10
# From this rate times maturity, an American boundary is nearly flat for most of the contract.
_LONG_INTEREST = 0.15


@dataclass(frozen=True)
class Kind:
    """Attributes:
    data, model: the settings that the user has stated.
    path_values: whether `evaluation.path_values` is asked for.
    """

    problem: Problem
    data: Mapping[str, Any]
    model: Mapping[str, Any]
    path_values: bool = False

    @property
    def discounted(self) -> bool:
        return self.problem.discount_rate is not None

    @property
    def early(self) -> bool:
        return self.problem.exercise.early

    @property
    def several_noises(self) -> bool:
        return self.problem.process.noise_size > _MOST_SIGNED

    @property
    def many_noises(self) -> bool:
        return self.problem.process.noise_size > _MANY_NOISES

    @property
    def paper(self) -> bool:
        return bool(self.model.get("paper"))

    @property
    def keeps_signature(self) -> bool:
        """Whether the user's own settings rest on the signature."""
        asked = self.model.get("embedding") or self.data.get("memory") or self.paper
        return bool(asked) or self.model.get("state_inputs") is False

    @property
    def ranked(self) -> bool:
        """Whether it pays on the best or the worst of several assets."""
        problem, process = self.problem, self.problem.process
        if self.keeps_signature:
            return False
        if problem.payoff.has_ranking():
            return problem.windowed and process.hedging_assets == process.noise_size > 1
        # The tangent needs each asset's own Z, which the usual inputs cannot give for a best-of.
        return not (self.discounted or problem.driver.has_state) and problem.leading_side != 0

    @property
    def stationary(self) -> bool:
        """Whether it is American and long, on one price alone, with no dated event."""
        problem, process = self.problem, self.problem.process
        if not (
            problem.exercise.any_time and self.discounted and problem.interest >= _LONG_INTEREST
        ):
            return False
        alone = process.markovian and process.noise_size == 1 and problem.windowed
        events = [*problem.payoff.value_jump_times(), *process.jump_times]
        return alone and not (events or problem.traits.reads_its_past)

    @property
    def equation(self) -> bool:
        """Whether the solution itself is wanted, as a function of the state alone: for a driver of
        a user's problem, along paths, or over a region."""
        problem = self.problem
        own = not (self.discounted or problem.traits.as_shipped)
        wanted = own or self.path_values or problem.region is not None
        plain = not (self.keeps_signature or self.ranked)
        return wanted and plain and problem.process.markovian and problem.traits.forgets

    @property
    def remembers(self) -> bool:
        """Whether the networks may have to find the past in the signature."""
        problem = self.problem
        if self.ranked or self.paper or self.equation:
            return False
        if not problem.process.markovian or problem.driver.has_state:
            return True
        told = problem.windowed and problem.payoff.has_state
        return not told and problem.traits.reads_its_past
