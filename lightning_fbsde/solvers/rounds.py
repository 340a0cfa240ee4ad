"""How long to train a problem with feedback: in rounds, while what is left is worth another.

It is decided from samples merged over ranks, never from the clock.
"""

from dataclasses import dataclass

_FIRST, _WARM_UP = 160, 8
# The share of a round over which the rate falls to zero, and its peak beside the round before.
_ANNEALING, _SLOWER = 0.6, 0.8
_MOST = 4
# A round that leaves more than this share of what it found has stalled.
_STALLED = 0.8


@dataclass
class Rounds:
    """Each round is twice as long as the one before.

    Attributes:
        peak: scales the learning rate.
        start, end: the iterations of this round.
        count: the rounds so far, with this one.
        left: what the last review found, as a multiple of the most that is trusted.
    """

    peak: float = 1.0
    start: int = 0
    end: int = _FIRST
    count: int = 1
    left: float | None = None

    def over(self, iteration: int) -> bool:
        return iteration >= self.end

    def rate(self, iteration: int) -> float:
        falling = (self.end - iteration) / (_ANNEALING * (self.end - self.start))
        return self.peak * max(min((iteration - self.start + 1) / _WARM_UP, 1, falling), 0)

    def due(self, iteration: int) -> bool:
        """Whether to review: just before an end that may be put off."""
        return iteration == self.end - 1 and self.count < _MOST

    @property
    def tolerated(self) -> int:
        """What may be left with no further round, as a multiple of the most that is trusted.

        The second round is for the aim. Later ones are dear, and each needs more of a reason.
        """
        return self.count - 1

    def review(self, over_aim: float, over_trusted: float) -> None:
        """Given what the networks' errors leave, as a multiple of its aim and of its limit."""
        stalled = self.count > 1 and over_trusted > _STALLED * (self.left or 0)
        wanted = over_aim > 1 and over_trusted >= self.tolerated
        self.left = over_trusted
        if wanted and not stalled:
            self.start, self.end = self.end, 3 * self.end - 2 * self.start
            self.peak, self.count = _SLOWER * self.peak, self.count + 1
