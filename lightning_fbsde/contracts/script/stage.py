"""From the terms of a date to its options: where each leads, and what it pays.

Tensors are (width, K options, n dates, M modes, B paths), or broadcast to that. What does not
depend on the path is worked out once, in float64, so amounts and targets agree on every comparison.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.contracts.menus import EXERCISE, Choice, Tree
from lightning_fbsde.contracts.script.choosing import Decided
from lightning_fbsde.contracts.script.contract import Contract
from lightning_fbsde.contracts.script.dependence import never
from lightning_fbsde.contracts.script.execution import Offer
from lightning_fbsde.kernels.broadcast import evaluated
from lightning_fbsde.kernels.program import Output
from lightning_fbsde.kernels.terms import Term, needed_for
from lightning_fbsde.settings import SettingError

MOST_OPTIONS, MOST_CONDITIONS = 64, 10
# Modes are equal if they agree to this many decimals, so that ten times 0.1 is 1.
_DECIMALS = 9


class Read(NamedTuple):
    """A date's terms on paths. Each is (K, n, M, B), or broadcasts to that.

    Attributes:
        case: which of the `conditions` hold, as the digits of a binary number; None if it has none.
        fault: the mark of the first line with no finite value; None if every value is finite.
    """

    paid: Tensor
    touched: Tensor
    lagged: tuple[Tensor, ...]
    case: Tensor | None
    fault: Tensor | None


class Stage:
    """The dates that share one routine.

    Attributes:
        conditions: the comparisons on the path that the next mode depends on.
        outputs: the parts of its terms that the routine must write to the series `shared`.
        width: how many numbers those are.
        timed: whether the next mode depends on the time.
    """

    def __init__(self, contract: Contract, decided: Decided) -> None:
        self._contract, self._decided = contract, decided
        self._options: list[dict[Term, int]] = []
        self.tree = self._grown(decided.offers, {})
        self._moves = [decided.going, *decided.modes]
        self.conditions = contract.dependence(self._moves).conditions
        self._digits = sum(term.width for term in self.conditions)
        if self._digits > MOST_CONDITIONS:
            raise SettingError(
                f"problem.payoff.events: on one date, {', '.join(contract.modes) or 'the end'} "
                f"depends on {self._digits} comparisons of prices; the limit is {MOST_CONDITIONS}"
            )
        moving = needed_for(self._moves, set(self.conditions))
        self.timed = any(term.operation == "time" for term in moving)
        self._results = [decided.paid, decided.touched, *decided.lagged, *self.conditions]
        found = contract.dependence([*self._results, *decided.checked, decided.fault])
        self._fixed = [term for term in found.parts() if term not in found.priced]
        self.outputs, self.width = [], 0
        for term in (term for term in found.parts() if term in found.priced):
            self.outputs.append(Output("shared", term, self.width, dated=True))
            self.width += term.width

    def successors(self, modes: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From modes (M, k), on n dates, in each of the C cases of the conditions.

        Returns whether the contract goes on (K, n, M, C), and the next mode (K, n, M, C, k).
        """
        cases, given = torch.arange(self.cases, device="cpu"), {}
        digits = (cases >> torch.arange(self._digits, device="cpu")[:, None]) & 1
        for term, own in zip(
            self.conditions, digits.split([x.width for x in self.conditions]), strict=False
        ):
            given[term] = own.double()[:, None, None, None]
        shape = (len(self._options), len(times), len(modes), len(cases))
        values = self._without_paths(self._moves, modes, times, given)
        widths = [1, *(len(self._contract.start[name]) for name in self._contract.modes)]
        whole = torch.cat([x.expand(n, *shape) for x, n in zip(values, widths, strict=True)])
        after = whole[1:].movedim(0, -1).numpy()
        return whole[0].numpy() != 0, rounded(after)

    def fixed(self, modes: np.ndarray, times: np.ndarray) -> list[Tensor]:
        """What `read` needs of the modes (M, k) and the dates (n,), on the CPU."""
        return self._without_paths(self._fixed, modes, times, {})

    @property
    def cases(self) -> int:
        return 2**self._digits

    def formulas(self, modes: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(K, n, M) numbers that are equal, on one date, only if two options pay the same and are
        in the same case on every path."""
        found = self._contract.dependence([self._decided.paid, *self.conditions])
        terms = [term for term in found.parts() if term not in found.priced]
        shape = (len(self._options), len(times), len(modes))
        values = [x.expand(-1, *shape, 1) for x in self._without_paths(terms, modes, times, {})]
        rows = torch.cat([torch.zeros(1, *shape, 1, device="cpu"), *values]).flatten(1).T.numpy()
        return np.unique(rows, return_inverse=True, axis=0)[1].reshape(shape)

    def read(self, fixed: Sequence[Tensor], shared: Tensor) -> Read:
        """shared: (width, n, B) the `outputs` on those dates."""
        decided, shared = self._decided, shared[:, None, :, None]
        given = dict(zip(self._fixed, fixed, strict=True))
        given |= {each.term: shared.narrow(0, each.first, each.term.width) for each in self.outputs}
        values = evaluated([*self._results, *decided.checked], given, shared)
        (paid, touched, *rest), checked = values[: len(self._results)], values[len(self._results) :]
        lagged, digits = rest[: len(decided.lagged)], rest[len(decided.lagged) :]
        case = None
        for place, digit in enumerate(row for each in digits for row in each):
            case = (digit.long() << place) + (0 if case is None else case)
        fault = None
        if not shared.is_meta and not all(value.sum().isfinite() for value in checked):
            fault = evaluated([decided.fault], given, shared)[0][0]
        return Read(paid[0], touched[0], tuple(each[0] for each in lagged), case, fault)

    def _without_paths(
        self, terms: Sequence[Term], modes: np.ndarray, times: np.ndarray, given: dict[Term, Tensor]
    ) -> list[Tensor]:
        state, first, columns = self._contract.state(), 0, {}
        table = torch.tensor(modes.T, dtype=torch.float64, device="cpu")[:, None, None, :, None]
        for leaf in (state[name] for name in self._contract.modes):
            columns[leaf.detail], first = table.narrow(0, first, leaf.width), first + leaf.width
        for leaf in needed_for(terms, set(given)):
            if leaf.operation == "state":
                given[leaf] = columns[leaf.detail]
            elif leaf.operation == "time":
                given[leaf] = table.new_tensor(times).view(1, 1, -1, 1, 1)
            elif leaf.operation == "choice":
                taken = [option[leaf] for option in self._options]
                given[leaf] = table.new_tensor(taken).view(1, -1, 1, 1, 1)
        return evaluated(terms, given, table)

    def _grown(self, offers: list[Offer], taken: dict[Term, int]) -> Tree:
        """The tree of these choices, after the earlier ones. One never reached is no fork."""
        for i, offer in enumerate(offers):
            if never(offer.weight, taken):
                taken = taken | {offer.taken: 0}
                continue
            if len(taken) >= 4 * MOST_OPTIONS or len(self._options) + 2 > MOST_OPTIONS:
                self._refuse(offers[i::-1] + self._decided.offers)
            ways = (self._grown(offers[i + 1 :], taken | {offer.taken: way}) for way in (0, 1))
            name = EXERCISE if offer.call is None else self._contract.choices[offer.call]
            return Choice(name, offer.sign, *ways)
        self._options.append(taken)
        return len(self._options) - 1

    def _refuse(self, offers: list[Offer]) -> None:
        call = next(offer.call for offer in offers if offer.call)
        next(source for source in self._contract.sources if call in source.choices).refuse(
            call,
            f"the choices of one date can be made in over {MOST_OPTIONS} ways, which is the limit. "
            "Write those that exclude each other with elif",
        )


def rounded(modes: np.ndarray) -> np.ndarray:
    return modes.round(_DECIMALS) + 0.0  # Not -0.0.
