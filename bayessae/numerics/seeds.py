"""Random streams that a seed and a position fix, however the work is split."""

from __future__ import annotations

import secrets
from collections.abc import Callable

import numpy as np

from bayessae.errors import check_count
from bayessae.numerics.arrays import Array

# Independent draws with mean 0 and variance 1, of the given shape.
Noise = Callable[[np.random.Generator, tuple[int, ...]], Array]


def normal_noise(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    return rng.standard_normal(shape)


def resolve(seed: int | None) -> int:
    """The user's seed, or a fresh one that can be reported and reused."""
    if seed is None:
        return secrets.randbits(32)
    check_count("seed", seed, 0)
    return int(seed)


def stream(seed: int, *position: int) -> np.random.Generator:
    """The generator at this position. Different positions are independent."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=position)))


def batch_stream(seed: int, *position: int, batch: int) -> np.random.Generator:
    """For work in batches. The first takes the position's own, as work in one piece would."""
    return stream(seed, *position, batch) if batch else stream(seed, *position)
