"""Each Greek by the method that suits it: the likelihood ratio, or else differences."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations

import torch
from torch import Tensor

from lightning_fbsde.estimation.estimator import Estimator
from lightning_fbsde.estimation.likelihood import obstacle
from lightning_fbsde.risk.differences import Shift
from lightning_fbsde.risk.effects import Correlations, Effect, Shifted
from lightning_fbsde.risk.factors import GREEK_OF, Factor, Sensitivity
from lightning_fbsde.risk.one_pass import Entries, OnePass
from lightning_fbsde.risk.quote_vega import QuoteVegas
from lightning_fbsde.risk.second_order import Curvatures
from lightning_fbsde.settings import SettingError

# The work of one path, in those of a price: of the likelihood ratio, and of one difference.
_RATIO_WORK, _DIFFERENCE_WORK = 2, 4
# The most paths that the likelihood ratio simulates for one order, and the share of those from
# which differences are tried too.
_RATIO_PATHS, _WORTH_TRYING = 250_000, 0.25


class Methods:
    """Args:
        exercised: (V,) where the contract is taken to be exercised today.

    Attributes:
        found: by name, each with its own axes after V.
        missing: by name, why there is none.
        kinked: the Greeks whose differences showed a kink even at the smallest shift.
        quotes: what each entry of quote_vega is for.
    """

    def __init__(self, estimator: Estimator, names: Sequence[str], exercised: Tensor) -> None:
        self.context, self.price, self.exercised = (
            estimator.for_greeks[0],
            estimator.price,
            exercised,
        )
        self.assets = self.context.problem.process.assets
        self.found: dict[str, Sensitivity] = {}
        self.missing: dict[str, str] = {}
        self.kinked: set[str] = set()
        self.quotes: dict[str, list[float]] = {}
        self._quoted: QuoteVegas | None = None
        self._shifts: dict[tuple[str, tuple[int, ...]], Shift] = {}
        self._names = list(dict.fromkeys([*names, *["vega"] * ("quote_vega" in names)]))

        for order in (1, 2):
            self._by_ratio([name for name in self._names if GREEK_OF[name].order == order])
        self._known: dict[tuple[str, tuple[int, ...], int], Sensitivity] = {}
        for name in self._names:
            if name not in self.found and name not in self.missing:
                try:
                    self.found[name] = self._by_differences(name)
                except SettingError as error:
                    self.missing[name] = str(error)
        if self._quoted and {"quote_vega", "vega"} <= self.found.keys():
            own = Sensitivity(*(each * ~exercised[:, None] for each in self.found["quote_vega"]))
            self.found["quote_vega"] = self._quoted.summing_to(own, self.found["vega"])
            self.quotes = self._quoted.labels()

    # The likelihood ratio

    def _by_ratio(self, names: list[str]) -> None:
        both = {"gamma", "cross_gamma"} <= {*names}
        effects = {}
        for name in (name for name in names if not (both and name == "gamma")):
            try:
                effects[name] = self._effect(name)
            except SettingError as error:
                self.missing |= {name: str(error)} if name == "quote_vega" else {}
        if not effects:
            return
        run, y0 = OnePass(self.context, effects), self.price.y0.mean
        for name, pilot in run.pilot().items():
            if name != "quote_vega" and self._prefers_differences(name, run, pilot):
                del run.effects[name]
        for name, each in run.measured(y0, self._most_paths(run)).items():
            shape = [-1] if name == "quote_vega" else [self.assets] * GREEK_OF[name].axes
            self.found[name] = Sensitivity(*(part.reshape(len(y0), *shape) for part in each))
        if both and (matrix := self.found.get("cross_gamma")):
            self.found["gamma"] = Sensitivity(*(part.diagonal(0, 1, 2) for part in matrix))

    def _most_paths(self, run: OnePass) -> int:
        passes = max((each.passes for each in run.effects.values()), default=1)
        return min(self.context.evaluation.max_paths, _RATIO_PATHS // passes)

    def _effect(self, name: str) -> Effect:
        context, (what, order, axes) = self.context, GREEK_OF[name]
        if name == "quote_vega" and not context.problem.process.calibrations():
            raise SettingError(f"{type(context.problem.process).__name__} is fitted to no quotes")
        if why := obstacle(context.sampler, context.source.like):
            raise SettingError(why)
        if name == "quote_vega":
            self._quoted = QuoteVegas(context)
            return self._quoted
        if self.exercised.any() or (what == "correlation" and self.assets == 1):
            raise SettingError("there is nothing to simulate")
        if what == "correlation":
            return Correlations(context)
        return Shifted(context, what) if order == 1 else Curvatures(context, whole=axes == 2)

    def _prefers_differences(self, name: str, run: OnePass, pilot: Entries) -> bool:
        """Whether they give its worst entry for less work. Trying them costs new markets and
        paths, so it is done only if the likelihood ratio would need much of its allowance."""
        (what, order, axes), effect = GREEK_OF[name], run.effects[name]
        variance = pilot.noise.square() * pilot.paths
        needed = variance / run.aim(name, self.price.y0.mean).square().clamp(min=1e-300)
        if needed.max() <= _WORTH_TRYING * self._most_paths(run):
            return False
        value, entry = divmod(int(needed.argmax()), needed.shape[1])
        assets = {0: (), 1: (entry,), 2: tuple(sorted({*divmod(entry, self.assets)}))}[axes]
        with suppress(SettingError):
            shift = self._shift(what, assets)
            theirs = shift.variance(order)[value] * shift.entries * _DIFFERENCE_WORK
            return bool(theirs < variance[value, entry] * effect.passes * _RATIO_WORK)
        return False

    # Differences

    def _by_differences(self, name: str) -> Sensitivity:
        (what, _, axes), assets = GREEK_OF[name], range(self.assets)
        if not axes:
            return self._difference(name, ())
        if not self.assets:
            raise SettingError("the process has no traded asset")
        whole = self.price.y0.mean.new_zeros(3, len(self.exercised), *[self.assets] * axes)
        for i in assets if what != "correlation" else ():
            own = whole if axes == 1 else whole.diagonal(0, -2, -1)
            own[..., i] = torch.stack(self._difference(name, (i,)))
        for i, j in combinations(assets, 2) if axes == 2 else ():
            whole[..., i, j] = whole[..., j, i] = torch.stack(self._difference(name, (i, j)))
        return Sensitivity(*whole)

    def _difference(self, name: str, assets: tuple[int, ...]) -> Sensitivity:
        """(V,). One set of shifts serves both orders."""
        what, order, _ = GREEK_OF[name]
        shift = self._shift(what, assets)
        if (what, assets, order) not in self._known:
            left = (GREEK_OF[each] for each in self._names if each not in self.found)
            orders = sorted({each.order for each in left if each.what == what})
            orders = [order] if shift.other else orders
            for k, each in zip(orders, shift.derivatives(orders), strict=True):
                self._known[what, assets, k] = each
        self.kinked |= set() if shift.smooth else {name}
        return self._known[what, assets, order]

    def _shift(self, what: str, assets: tuple[int, ...]) -> Shift:
        if (what, assets) not in self._shifts:
            entries = [1, self.assets, self.assets * (self.assets - 1) // 2][len(assets)]
            owners = [(each,) for each in assets] if what == "spot" else [assets]
            first, *rest = (Factor(self.context, what, each) for each in owners)
            other = rest[0] if rest else None
            self._shifts[what, assets] = Shift(first, self.price, self.exercised, entries, other)
        return self._shifts[what, assets]
