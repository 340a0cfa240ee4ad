"""Terms on tensors that broadcast, so that each is worked out only along the axes it depends on."""

from collections.abc import Mapping, Sequence

from torch import Tensor

from lightning_fbsde.kernels.operations import OPERATIONS
from lightning_fbsde.kernels.terms import Term, needed_for


def evaluated(results: Sequence[Term], given: Mapping[Term, Tensor], like: Tensor) -> list[Tensor]:
    """given: the values (width, ...) of every leaf but the constants, or of terms that use them.
    like: has their device, dtype and number of axes.
    """
    values = dict(given)
    for term in needed_for(results, given):
        if term in values:
            continue
        operands = [values[each] for each in term.operands]
        if term.operation == "constant":
            values[term] = like.new_tensor(term.detail).view(-1, *[1] * (like.ndim - 1))
        elif term.operation == "component":
            values[term] = operands[0][term.detail : term.detail + 1]
        else:
            values[term] = OPERATIONS[term.operation].torch(*operands).to(like.dtype)
    return [values[term] for term in results]
