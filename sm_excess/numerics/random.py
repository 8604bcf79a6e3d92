"""The user's `rng` argument, as a NumPy generator."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

#: A seed or a generator; None for fresh randomness.
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | np.random.SeedSequence | None


def as_generator(rng: Seed) -> np.random.Generator:
    if isinstance(rng, np.random.RandomState):
        return np.random.default_rng(rng.randint(2**31, size=4))
    return np.random.default_rng(rng)
