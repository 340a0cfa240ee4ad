"""The minimum of a quadratic that links each period to the one before it, and its covariance.

This is Kalman's smoother, so its time is linear in the periods. The unknowns of period j are S
coefficients. Its state is what the earlier periods passed on to it, followed by those.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Stage(NamedTuple):
    """A period's share of the cost, in its state s of m numbers: s hessian s / 2 + gradient s.

    Attributes:
        hessian: (m, m).
        gradient: (m,).
        passed: (r, m) makes the first r numbers of the next period's state.
    """

    hessian: np.ndarray
    gradient: np.ndarray
    passed: np.ndarray


class Smoothed(NamedTuple):
    """Attributes:
    states: (m,) for each period, at the minimum.
    within: (J, S, S) the covariance of each period's coefficients.
    between: (J-1, S, S) that of each period's with those of the period before.
    """

    states: list[np.ndarray]
    within: np.ndarray
    between: np.ndarray


def smoothed(stages: Sequence[Stage], within: np.ndarray, between: np.ndarray) -> Smoothed:
    """within (J, S, S), between (J-1, S, S): blocks of a further Hessian, in the coefficients."""
    size = within.shape[1]
    own, earlier = slice(-size, None), slice(-size)
    # Backwards: each period's best coefficients are linear in the state before it.
    rules = []
    hessian, gradient = stages[-1].hessian, stages[-1].gradient
    for j in reversed(range(len(stages))):
        covariance = np.linalg.inv(hessian[own, own] + within[j])
        covariance = (covariance + covariance.T) / 2
        offset, onwards = -covariance @ gradient[own], np.zeros((size, 0))
        if j:
            before = stages[j - 1]
            link = hessian[own, earlier] @ before.passed
            link[:, own] += between[j - 1]
            gain = -covariance @ link
            onwards = np.vstack([before.passed, gain])
            carried = before.passed.T @ hessian[earlier, earlier] @ before.passed
            hessian = before.hessian + carried + link.T @ gain
            gradient = before.gradient + before.passed.T @ gradient[earlier] + link.T @ offset
        rules.append((onwards, offset, covariance))

    states, found = [], Smoothed([], np.zeros_like(within), np.zeros_like(between))
    state, spread = np.zeros(0), np.zeros((0, 0))
    for j, (onwards, offset, covariance) in enumerate(reversed(rules)):
        state, shared = onwards @ state, onwards @ spread
        spread = shared @ onwards.T
        state[own] += offset
        spread[own, own] += covariance
        states.append(state)
        found.within[j] = spread[own, own]
        if j:
            found.between[j - 1] = shared[own, own]
    return found._replace(states=states)
