"""Philox4x32-10, the counter-based generator of Salmon, Moraes, Dror and Shaw (2011).

Each output depends on its counter alone, so a block of them vectorises, and streams never overlap.
"""

import numpy as np
from numpy.typing import NDArray

from bayesbold.arrays import Array
from bayesbold.compiler.decorators import inline, kernel

Stream = NDArray[np.uint64]
"""One chain's random numbers: the key, the stream's number and the counter. Draws advance it in place."""

u64 = np.uint64
_LOW = u64(0xFFFFFFFF)
_HALF = u64(32)


def new_stream(seed: int, number: int = 0) -> Stream:
    """Start a stream of random numbers. Any two streams are independent.

    Args:
        seed: Any integer from 0.
        number: Which of that seed's streams, from 0.
    """
    key = np.random.SeedSequence(seed).generate_state(1, u64)[0]
    return np.array([key, number, 0], dtype=u64)


@inline
def philox(key: np.uint64, number: np.uint64, counter: np.uint64) -> tuple[u64, u64, u64, u64]:
    """Four 32-bit words, each in the low half of a uint64."""
    word0, word1, word2, word3 = counter & _LOW, counter >> _HALF, number & _LOW, number >> _HALF
    key0, key1 = key & _LOW, key >> _HALF
    for _ in range(10):
        first = u64(0xD2511F53) * (word0 & _LOW)
        second = u64(0xCD9E8D57) * (word2 & _LOW)
        word0, word1 = (second >> _HALF) ^ word1 ^ key0, second
        word2, word3 = (first >> _HALF) ^ word3 ^ key1, first
        key0, key1 = key0 + u64(0x9E3779B9), key1 + u64(0xBB67AE85)
    return word0 & _LOW, word1 & _LOW, word2 & _LOW, word3 & _LOW


@inline
def next_words(stream: Stream) -> tuple[u64, u64, u64, u64]:
    """Advance the stream by one counter."""
    counter = stream[2]
    stream[2] = counter + u64(1)
    return philox(stream[0], stream[1], counter)


@kernel
def fill_words(stream: Stream, out: Array) -> None:
    """Fill a uint32 array whose length is a multiple of four."""
    pairs = out.view(u64)
    count = pairs.size // 2
    first, second = pairs[:count], pairs[count:]
    key, number, counter = stream[0], stream[1], stream[2]
    for i in range(count):
        word0, word1, word2, word3 = philox(key, number, counter + u64(i))
        first[i] = word0 | (word1 << _HALF)
        second[i] = word2 | (word3 << _HALF)
    stream[2] = counter + u64(count)
