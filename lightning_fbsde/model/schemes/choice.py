"""Which scheme serves a driver."""

from lightning_fbsde.model.schemes.base import Scheme
from lightning_fbsde.model.schemes.discounted import DiscountedScheme
from lightning_fbsde.model.schemes.tangent import TangentScheme
from lightning_fbsde.problems.problem import Problem


def scheme_for(problem: Problem) -> type[Scheme]:
    return TangentScheme if problem.discount_rate is None else DiscountedScheme
