"""What a forward process must provide."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.markets.correlation import Correlation
from lightning_fbsde.markets.jumps import Jumps
from lightning_fbsde.markets.risk_factors import Argument, RiskFactor, RootOfArgument
from lightning_fbsde.markets.scales import LinearScale, LogScale
from lightning_fbsde.markets.smile.calibration import Calibration
from lightning_fbsde.parts.component import Component
from lightning_fbsde.settings import SettingError
from lightning_fbsde.tensors import reciprocal_or_zero

if TYPE_CHECKING:
    from lightning_fbsde.markets.smile.replication import Replication

Result = TypeVar("Result")


class Past(NamedTuple):
    """B paths, of which only the part up to the start of `window` may be used.

    Attributes:
        first: that start, as a fine date of `grid`.
        x: (B, F+1, state).
        dw: (B, F, noise).
        jumps: (B, F, sources), if the process has them.
    """

    grid: TimeGrid
    window: TimeGrid
    first: int
    x: Tensor
    dw: Tensor
    jumps: Tensor | None = None

    def start(self, branches: int) -> Tensor:
        """(B * branches, state) where the continuations begin."""
        return self.x[:, self.first].repeat_interleave(branches, 0)


class StepLaw(NamedTuple):
    """Over a fine step, the log of a price less its `floor` gains slope Z + bend Z^2, and what
    makes the mean grow as `Market.log_growth` says. Z is standard normal, with that `correlation`
    between the assets. Each tensor broadcasts to (F, assets, B).
    """

    slope: Tensor
    bend: Tensor
    floor: Tensor
    correlation: Correlation


class Process(Component):
    """The forward process X: a map from Brownian increments, and any jumps, to a path.

    If it has a `jump_noise`, then `simulate`, `with_shocks` and `continued` get one more argument,
    `jumps` (paths, steps, sources): the sum of the sizes of the jumps in each fine step. They act
    at the end of that step, as `after_jump` says.

    Attributes:
        noise_size: how many independent Brownian motions drive it.
        jump_noise: the law of its jumps at random times, if it has any.
        assets: how many leading components of the state are traded prices.
        rate: the interest rate, or curve, at which the default driver discounts.
        exact_steps: set it if your own `simulate` has the right law on any grid, or if its steps
            are the model itself. Without it, a run corrects the scheme's bias.
        first_order: whether that bias shrinks in proportion to the fine step. It counts only on
            our own classes: for any other, the run's measurements must show it.
        steps_in_python: whether `simulate` loops over time, and so wants many paths at once.
        markovian: whether `continued` needs only the last state, as valuing a history does.
        signed_size: how many leading components of the state the signature takes; None for all.
        bridge_scale: the scale on which a price is Brownian between two dates.
    """

    noise_size: int
    jump_noise: Jumps | None = None
    assets: int = 0
    rate: Any = 0.0
    exact_steps: bool = False
    first_order: bool = False
    steps_in_python: bool = False
    markovian: bool = False
    signed_size: int | None = None
    bridge_scale: LinearScale = LinearScale()

    @property
    def price_count(self) -> int | None:
        """How many components payoffs read as prices; None for all of them."""
        return self.assets or None

    @property
    def jump_times(self) -> tuple[float, ...]:
        """When the state is known to jump, as at a dividend. The grid also holds a date just before
        each."""
        return ()

    def before_jump(self, grid: TimeGrid, x: Tensor, date: int) -> Tensor | None:
        """(B, state) what x (B, F+1, state) was on a fine date before its jump, if known."""
        return None

    @abstractmethod
    def simulate(self, grid: TimeGrid, dw: Tensor) -> Tensor:
        """Increments (B, F, noise) -> path (B, F+1, state). `dw` must be left unchanged."""

    def after_jump(self, x: Tensor, size: Tensor) -> Tensor:
        """The state (..., state) after jumps of these sizes (..., sources). Sizes must add up, so
        that the opposite ones undo it.

        By default each source moves one of the leading components: on the `bridge_scale`, so a
        market's price is multiplied by exp(size).
        """
        moved, rest = x.tensor_split([size.shape[-1]], -1)
        return torch.cat([self.bridge_scale.moved(moved, size), rest], -1)

    def with_shocks(
        self, grid: TimeGrid, dw: Tensor, jumps: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """`simulate`, and each step's shocks (B, N, noise) if the class has them. Any strides.

        A shock is the step's dW as the state felt it, while its volatility moved. It is near dW on
        a short step, and has mean exactly zero. Hedging with it leaves less noise.
        """
        return driven(self.simulate, grid, dw, jumps), None

    def continued(self, past: Past, dw: Tensor) -> Tensor:
        """J continuations of each path over a window: (B, J, f, noise) -> (B * J, f+1, state).

        This simulates whole paths again. A class that defines both methods can do better.
        """
        return simulated_again(self, past, dw)

    @property
    def continues_quickly(self) -> bool:
        """Whether `continued` comes from the class that defines `simulate`, and so suits it."""
        owners = (
            [c for c in type(self).__mro__ if name in vars(c)] for name in ("simulate", "continued")
        )
        return len({classes[0] for classes in owners}) == 1

    @property
    def takes_noise_by_time(self) -> bool:
        """Whether `simulate` is a loop of ours, for which each step's noise should lie together."""
        return self.steps_in_python and "simulate" not in self.overridden

    def calibrations(self) -> list[Calibration]:
        """For each asset, how near it comes to the quotes that it is fitted to, if it has any."""
        return []

    def replications(self, grid: TimeGrid) -> "list[Replication]":
        """For each asset, how those quotes hedge its local volatility over the grid."""
        return []

    def marginal(self, assets: Sequence[int]) -> "Process":
        """The process of some of its assets, in that order."""
        if not self.is_whole(assets):
            raise SettingError(
                f"problem.assets: the assets of {type(self).__name__} cannot be taken apart. Leave "
                "it out, and have the payoff pick its own"
            )
        return self

    def marginal_noise(self, assets: Sequence[int]) -> Tensor:
        """(noise, the marginal's noise) with orthonormal columns. W times this drives the
        `marginal` along the same paths."""
        Process.marginal(self, assets)
        return torch.eye(self.noise_size, dtype=torch.float64)

    def is_whole(self, assets: Sequence[int]) -> bool:
        return list(assets) == list(range(self.assets))

    def risk_factor_of(self, name: str, asset: int) -> RiskFactor:
        """An asset's `spot`, `volatility` or `dividend`, or the `rate`, as a Greek moves it.

        By default it is the constructor's argument of that name. A variance called `v0` or
        `forward_variance` stands for the volatility. Override it for other names.
        """
        if name in self._init_args:
            return Argument(self, name, self.assets, None if name == "rate" else asset)
        for variance in ("v0", "forward_variance") if name == "volatility" else ():
            if variance in self._init_args:
                return RootOfArgument(self, variance, self.assets, asset)
        raise SettingError(f"{type(self).__name__} has no argument called {name}")

    @property
    def hedging_assets(self) -> int:
        """How many assets have `hedging_gains`."""
        return 0

    def hedging_gains(self, grid: TimeGrid, x: Tensor, dw: Tensor) -> Tensor | None:
        """x (B, N+1, state) and dw (B, N, noise) -> (B, N, assets): gains of mean exactly zero."""
        return None

    def cash_paid(self, grid: TimeGrid, like: Tensor) -> Tensor:
        """(F+1, assets or 1) the cash dividends on each fine date."""
        return like.new_zeros(grid.fine_steps + 1, 1)

    def coordinates(self, x: Tensor) -> Tensor:
        """(..., state) -> (..., state): the state as the networks should see it."""
        return x

    def holdings(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor | None:
        """The units of each asset whose risk is closest to z; None if that has no meaning.

        t is a scalar; x (B, state) and z (B, V, noise) -> (B, V, assets).
        """
        return None

    def z_of(self, t: Tensor, x: Tensor, gradient: Tensor) -> Tensor | None:
        """The Z of a function of the state, from its gradient; None if that is not known.

        t (n,), x (n, B, state) and gradient (n, B, V, state) -> (n, B, V, noise).
        """
        return None

    def step_variance(self, grid: TimeGrid, x: Tensor) -> Tensor | float:
        """(B, F) the variance of the first coordinate over each fine step of x (B, F+1, state)."""
        raise SettingError(
            f"{type(self).__name__} has no step_variance, which continuous monitoring needs: "
            "set problem.payoff.monitoring to grid, or give a script dates in place of a touch"
        )

    def crossing_variance(self, grid: TimeGrid, x: Tensor, distance: Tensor) -> Tensor | float:
        """`step_variance` on the way to a barrier, which lies `distance` (B, F+1) from the first
        coordinate."""
        return self.step_variance(grid, x)

    def price_variances(self, grid: TimeGrid, x: Tensor) -> Tensor:
        """`step_variance` for every price: it broadcasts to (B, F, assets)."""
        if (self.assets or x.shape[2]) > 1:
            raise SettingError(
                f"{type(self).__name__} has no price_variances, which continuous monitoring of "
                "several assets needs: give problem.payoff.monitoring a schedule, or a script "
                "dates in place of a touch"
            )
        return (self.step_variance(grid, x) + torch.zeros_like(x[:, 1:, 0]))[..., None]

    def bridges_as_brownian(self) -> bool:
        """Whether its extremes between dates are ours, so that the chance of a touch is known."""
        return "bridge_extreme" not in self.overridden

    def bridge_extreme(self, left: Tensor, right: Tensor, spread: Tensor, sign: int) -> Tensor:
        """The maximum (sign +1) or minimum (-1) of a Brownian bridge from `left` to `right`.

        `spread` is -2 * variance * log(U) for a uniform U. All are (B, F).
        """
        return (left + right + sign * ((right - left).square() + spread).sqrt()) / 2


class Market(Process):
    """Positive prices that, discounted and with dividends, are exact martingales on the grid.

    The solvers can then hedge with the assets themselves in place of dW.

    Attributes:
        martingale: whether `gains` has mean exactly zero. No sample can show that, so it counts
            only on our own classes. Any other is hedged with `lognormal_gains`, and its price is
            right whatever `simulate` does.
    """

    martingale: bool = False
    bridge_scale = LogScale()

    @abstractmethod
    def carry(self, like: Tensor) -> Tensor | float:
        """(assets,) the growth rate of each price: the interest rate less its dividend yield."""

    @abstractmethod
    def exposure(self, x: Tensor, holdings: Tensor) -> Tensor:
        """The z of a position: x (..., state) and holdings (..., assets) -> (..., noise)."""

    def exposure_at(self, t: Tensor, x: Tensor, holdings: Tensor) -> Tensor:
        """`exposure`, for a market whose volatility depends on t, which broadcasts with x."""
        return self.exposure(x, holdings)

    def z_of(self, t: Tensor, x: Tensor, gradient: Tensor) -> Tensor | None:
        if x.shape[2] > self.assets:
            return None
        return self.exposure_at(t[:, None, None, None], x[:, :, None], gradient)

    def variance_towards(self, x: Tensor, distance: Tensor, years: Tensor) -> Tensor | None:
        """About the first log price's variance a year, over the next `years`, on the paths from
        x (..., state) that move it by `distance` (...). It only shapes a hedge. None if unknown."""
        return None

    def step_law(self, grid: TimeGrid, prices: Tensor, onwards: float = 0.0) -> StepLaw | None:
        """That of each fine step from prices (F, assets, B), once their logs have moved `onwards`.
        None if the steps have no such law. It counts only on our own classes."""
        return None

    def moneyness(self, grid: TimeGrid, prices: Tensor) -> Tensor:
        """(F, assets, B) where prices of that shape lie among the knots of `replications`."""
        raise NotImplementedError

    def log_growth(self, grid: TimeGrid, like: Tensor) -> Tensor:
        """(F+1, assets) or (F+1, 1): the log of each forward price over its spot."""
        return grid.fine_times(like)[:, None] * self.carry(like)

    def gains(self, grid: TimeGrid, x: Tensor) -> Tensor:
        """(B, N+1, state) -> (B, N, assets): each step's gain per unit held, of mean zero."""
        prices = x[..., : self.assets]
        shrink = torch.expm1(-self.log_growth(grid, x)[:: grid.substeps].diff(dim=0))
        return torch.addcmul(prices.diff(dim=1), prices[:, 1:], shrink)

    @property
    def pays_cash(self) -> bool:
        """Whether it has cash dividends. A price that one would make negative gains from that."""
        return False

    @property
    def hedging_assets(self) -> int:
        return self.assets

    def hedging_gains(self, grid: TimeGrid, x: Tensor, dw: Tensor) -> Tensor:
        # Holdings hedge the moves between jumps, so that Z is still the coefficient of dW.
        if self.proves("martingale") and self.jump_noise is None and not self.pays_cash:
            return self.gains(grid, x)
        return self.lognormal_gains(grid, x, dw)

    def lognormal_gains(self, grid: TimeGrid, x: Tensor, dw: Tensor) -> Tensor:
        """`gains` if each volatility stayed as it is at the start of the step: a function of dW.

        x (B, N+1, state) and dw (B, N, noise) -> (B, N, assets).
        """
        start, t, gains = x[:, :-1], grid.times(x)[:-1, None], []
        for asset, unit in enumerate(torch.eye(self.assets).to(x)):
            price = start[..., asset]
            risk = self.exposure_at(t, start, unit.expand(*price.shape, -1))
            risk = risk * reciprocal_or_zero(price)[..., None]
            growth = (risk * dw).sum(2) - risk.square().sum(2) * (grid.spans(x) / 2)
            gains.append(price * growth.expm1())
        return torch.stack(gains, 2)

    def bridge_extreme(self, left: Tensor, right: Tensor, spread: Tensor, sign: int) -> Tensor:
        move = (right / left).log()
        reach = torch.addcmul(spread, move, move).sqrt()
        return left * (torch.add(move, reach, alpha=sign) / 2).exp()


def driven(method: Callable[..., Result], where: Any, dw: Tensor, jumps: Tensor | None) -> Result:
    """Call a process's method on its noise. One with no jumps need not know that argument."""
    return method(where, dw) if jumps is None else method(where, dw, jumps)


def simulated_again(
    process: Process, past: Past, dw: Tensor, jumps: Tensor | None = None
) -> Tensor:
    """`Process.continued` for any process, from whole paths."""
    whole = spliced(past.dw, dw.flatten(0, 1), past.first)
    if jumps is not None and past.jumps is not None:
        jumps = spliced(past.jumps, jumps, past.first)
    x = driven(process.simulate, past.grid, whole, jumps)
    return x[:, past.first : past.first + dw.shape[2] + 1].to(dw.dtype)


def spliced(outer: Tensor, inner: Tensor, first: int) -> Tensor:
    """Each of `outer` (B, F, ...), repeated, with `inner` (B * J, f, ...) from `first` on."""
    whole = outer.repeat_interleave(len(inner) // len(outer), 0)
    whole[:, first : first + inner.shape[1]] = inner
    return whole


def accumulate(increments: Tensor) -> Tensor:
    """(B, F, ...) -> (B, F+1, ...): running sums that start at zero."""
    size, length, *rest = increments.shape
    sums = increments.new_empty(size, length + 1, *rest)
    sums[:, 0] = 0
    sums[:, 1:] = increments
    return sums.cumsum_(1)
