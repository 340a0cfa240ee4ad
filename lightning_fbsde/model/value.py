"""The continuation value: what holding on is worth, given the path so far."""

import torch
from torch import Tensor, nn

from lightning_fbsde.model.networks import StepNetworks, Steps
from lightning_fbsde.model.own_network import OwnNetwork
from lightning_fbsde.model.settings import ModelSettings
from lightning_fbsde.model.sharing import Sharing
from lightning_fbsde.model.strategies import foresight, mode_loss
from lightning_fbsde.model.strategies.base import Regression
from lightning_fbsde.sampling.batch import PathFeatures
from lightning_fbsde.tensors import full_precision, reciprocal_or_zero

_LEAST_SHARE, _LEAST_UNSURE_SHARE = 0.02, 0.3


class ContinuationValue(nn.Module):
    """Regresses realised cash flows, less the martingale, on the inputs.

    It gives the exercise rule and an adapted Y. The network learns the excess over the exercise
    value, which is small and flat where the decision is close. It is no part of the paper's
    method, so the options that restore that method leave it alone. If `proportional`, the excess
    is also in units of the first price, which keeps it accurate far into the tails.
    """

    mean: Tensor
    scale: Tensor
    share: Tensor
    spot: Tensor | None
    stakes: Tensor | None

    def __init__(
        self,
        elapsed: Tensor,
        inputs: int,
        values: int,
        sharing: Sharing | None,
        settings: ModelSettings,
    ) -> None:
        super().__init__()
        self.sharing, heads = sharing, values if sharing is None else sharing.heads
        self.networks: StepNetworks | OwnNetwork
        if (own := settings.value_network) is not None:
            self.networks = OwnNetwork("model.value_network", own, elapsed, inputs, heads)
        else:
            hidden, stationary = settings.value_hidden, settings.stationary
            self.networks = StepNetworks(elapsed, inputs, hidden, heads, "silu", True, stationary)
        self.register_buffer("mean", torch.zeros(len(elapsed), 1, values))
        self.register_buffer("scale", torch.ones(values))
        self.register_buffer("share", torch.ones(len(elapsed), 1, values))
        self.register_buffer("spot", torch.ones(1) if settings.proportional else None)
        self.register_buffer("stakes", torch.ones(len(elapsed), 1, 1) if sharing else None)

    def fit(self, realised: Tensor, pilot: PathFeatures, spread: Tensor) -> None:
        """Start from the mean of `realised` (N, B, V), with outputs scaled by spread (V,)."""
        if self.spot is not None:
            self.spot.copy_(pilot.x[0, 0, :1])
        excess = realised if pilot.exercise is None else realised - pilot.exercise[:-1]
        size = self._size(pilot, slice(-1)) * torch.ones_like(excess)
        self.mean.copy_(
            excess.mean(1, keepdim=True) * reciprocal_or_zero(size.mean(1, keepdim=True))
        )
        self.scale.copy_(spread)
        # Late decisions turn on far smaller amounts than the price does.
        share = (excess - self.mean * size).std(1, keepdim=True) * reciprocal_or_zero(spread)
        # Under a nonlinear driver, the pilot's mean may be far from the solution's.
        unsure = not (pilot.problem.driver_form.linear or pilot.problem.exercise.early)
        self.share.copy_(share.clamp(_LEAST_UNSURE_SHARE if unsure else _LEAST_SHARE, 1))
        if self.sharing is not None and self.stakes is not None:
            self.sharing.fit(realised, mode_loss.possible(pilot, after=True)[:-1])
            stakes = mode_loss.stakes(pilot, realised)
            self.stakes.copy_(stakes.clamp(min=_LEAST_SHARE * stakes.max())[:, None, None])

    def allow_for_foresight(self, held: Tensor, pilot: PathFeatures) -> None:
        """After a `fit` to perfect foresight, which on many dates is far too good. It starts two
        spreads from that, but no worse than exercise, or than `held` (N, B, V) to maturity."""
        assert pilot.exercise is not None
        right, size = pilot.problem.exercise, self._size(pilot, slice(-1)) * torch.ones_like(held)
        unit = reciprocal_or_zero(size.mean(1, keepdim=True))
        to_maturity = (held - pilot.exercise[:-1]).mean(1, keepdim=True) * unit
        modest = self.mean - 2 * right.sign * self.scale * self.share * unit
        self.mean.copy_(right.better(modest, right.better(to_maturity, 0 * to_maturity)))

    def centre(self, realised: Tensor, inputs: Tensor, features: PathFeatures) -> None:
        """Give the first n steps the mean of `realised` (n, B or 1, V), on a batch of inputs."""
        steps = slice(len(realised))
        size = self._size(features, steps) * torch.ones_like(inputs[steps, :, :1])
        miss = (realised - self(inputs, features, steps)).mean(1, keepdim=True)
        self.mean[steps] += miss * reciprocal_or_zero(size.mean(1, keepdim=True))

    def forward(self, inputs: Tensor, features: PathFeatures, steps: Steps = slice(None)) -> Tensor:
        """inputs (N, B, features) -> (N, B, V), or the same for some of the steps."""
        dates = slice(*steps.indices(len(inputs))) if isinstance(steps, slice) else steps
        return self._of(self.networks.along(inputs.detach(), steps), steps, features, dates)

    def continued(
        self,
        inputs: Tensor,
        window: tuple[int, int],
        reached: Tensor,
        there: PathFeatures,
        date: int,
    ) -> Tensor:
        """(B * J, V) at the end of a window of steps, on J continuations of each of B paths.

        inputs: (N, B, features) those of the paths. reached: (1, B * J, features) those at the
        end, which is `date` among the features `there`.
        """
        outputs, end = self.networks.continued(inputs, *window, reached), window[1]
        return self._of(outputs, slice(end, end + 1), there, slice(date, date + 1))[0]

    @property
    def steps_read(self) -> int:
        """How many steps' inputs the value at one step takes."""
        return len(self.mean) if isinstance(self.networks, OwnNetwork) else 1

    def _of(self, outputs: Tensor, steps: Steps, features: PathFeatures, dates: Steps) -> Tensor:
        if self.sharing is None:
            excess = self.scale * self.share[steps] * outputs
        else:
            with full_precision(outputs.device):
                excess = self.sharing(outputs, steps)
        excess = (self.mean[steps] + excess) * self._size(features, dates)
        return excess if features.exercise is None else excess + features.exercise[dates]

    def loss(self, predicted: Tensor, realised: Tensor, features: PathFeatures) -> Tensor:
        errors = predicted - realised.detach()
        # Noise grows with the price, so high prices would otherwise drown the rest.
        squares = (errors * reciprocal_or_zero(self.scale * self.share)).square()
        squares = squares / self._level(features, slice(-1))
        if (strategy := foresight(features)) is None:
            return squares.mean()
        found = Regression(predicted.detach(), errors, squares, self.scale, self.stakes)
        return strategy.regression_loss(found)

    def _size(self, features: PathFeatures, dates: Steps) -> Tensor | float:
        level = self._level(features, dates)
        return level if features.alive is None else level * features.alive[dates]

    def _level(self, features: PathFeatures, dates: Steps) -> Tensor | float:
        return (
            1.0 if self.spot is None else (features.x[dates][..., :1] / self.spot).clamp(min=1e-3)
        )
