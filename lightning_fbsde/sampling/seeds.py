"""A separate random stream for every batch."""

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    """What a batch is for."""

    TRAIN = 0
    VALIDATE = 1
    EVALUATE = 2
    PILOT = 3
    HEDGE = 4


_PURPOSES = 8


def batch_seed(seed: int, purpose: Purpose, index: int, rank: int = 0, world_size: int = 1) -> int:
    """The generator seed of one batch.

    torch's CPU generator keeps 32 bits of a seed, so hashed seeds would now and then collide.
    An odd multiplier modulo 2^32 is a bijection: no two batches of a run share a seed, up to
    2^29 batches for each purpose.
    """
    multiplier, offset = np.random.SeedSequence(seed).generate_state(2).tolist()
    position = (index * world_size + rank) * _PURPOSES + purpose
    return ((multiplier | 1) * position + offset) % 2**32
