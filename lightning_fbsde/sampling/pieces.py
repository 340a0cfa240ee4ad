"""How a batch is cut up on a CPU, so that its numbers stay in cache."""

import math

# Numbers simulated at a time.
CHUNK = 2**20
# A process that loops over time in Python takes this many times as many.
_LOOPED = 8


def piece_sizes(paths: int, numbers: int, looped: bool, most: int) -> list[int]:
    """The paths of up to `most` pieces, one to a core. numbers: those that one path holds."""
    chunks = paths * numbers / CHUNK
    if chunks <= (1 if looped else 0.5):  # Too little to share between two cores.
        return [paths]
    chunks /= _LOOPED if looped else 1
    pieces = min(2 * math.ceil(chunks / 2), most, paths)  # Even, to share out evenly.
    return [paths // pieces + (piece < paths % pieces) for piece in range(pieces)]


def slices(paths: int, numbers: int) -> list[slice]:
    """A loop over time takes many paths at once. These are the parts in which they are read."""
    size = math.ceil(paths / math.ceil(paths * numbers / (2 * CHUNK)))
    return [slice(first, first + size) for first in range(0, paths, size)]
