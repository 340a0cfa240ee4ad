"""What a payoff must provide, and what the options share."""

from typing import Literal

from torch import Tensor

from lightning_fbsde.problems.component import Component
from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.processes.base import Process
from lightning_fbsde.settings import SettingError, as_list, choice, number
from lightning_fbsde.tensors import Constant

Kind = Literal["call", "put"]
Monitoring = Literal["continuous", "grid"]


class Payoff(Component):
    """A function of the path. Define `exercise`, or `terminal` if it pays only at maturity.

    A last axis of size V prices V contracts at once.

    Attributes:
        continuous: whether it reads extremes between grid points, which must then be sampled.
        nonnegative: whether it can never be negative, so that exercising for nothing is never
            right. Declaring it tightens the bounds.
    """

    continuous: bool = False
    nonnegative: bool = False

    def exercise(self, paths: Paths) -> Tensor | None:
        """(B, N+1) or (B, N+1, V): what exercise pays at each step date, given the path so far."""
        return None

    def terminal(self, paths: Paths) -> Tensor:
        """(B,) or (B, V): what is paid at maturity."""
        values = self.exercise(paths)
        if values is None:
            raise SettingError(f"{type(self).__name__} must define exercise or terminal")
        return values[:, -1]

    def terminal_given(self, paths: Paths, exercise: Tensor | None) -> Tensor:
        """`terminal`, without computing `exercise` a second time."""
        if exercise is not None and type(self).terminal is Payoff.terminal:
            return exercise[:, -1]
        return self.terminal(paths)

    def state(self, paths: Paths) -> Tensor | None:
        """(B, N+1, k): running quantities that help the networks, given the path so far."""
        return None

    def check(self, process: Process) -> None:
        """Raise `SettingError` if this payoff has no meaning under `process`."""


class Option(Payoff):
    """A call or put on some level, at one strike or a ladder of them."""

    nonnegative = True

    def __init__(self, kind: Kind, strike: float | list[float]) -> None:
        self.sign = sign_of(kind)
        strikes = as_list(strike)
        if strikes == []:
            raise SettingError("problem.payoff.strike is an empty list")
        values = [number("problem.payoff.strike", value) for value in strikes or [strike]]
        self.strike = Constant(values if strikes else values[0])

    def intrinsic(self, level: Tensor) -> Tensor:
        """(B, N+1) -> (B, N+1), or (B, N+1, V) for a ladder."""
        strike = self.strike.like(level)
        return (self.sign * ((level[..., None] if strike.ndim else level) - strike)).relu()


def sign_of(kind: Kind) -> int:
    """+1 for a call, -1 for a put."""
    choice("problem.payoff.kind", kind, ("call", "put"))
    return 1 if kind == "call" else -1


def is_continuous(monitoring: Monitoring) -> bool:
    choice("problem.payoff.monitoring", monitoring, ("continuous", "grid"))
    return monitoring == "continuous"


def require_one_price(payoff: Payoff, process: Process) -> None:
    prices = process.assets or process.noise_size
    if prices != 1:
        raise SettingError(
            f"problem.payoff: {type(payoff).__name__} is written on one asset, but the process "
            f"has {prices}: set problem.process.assets to 1"
        )
