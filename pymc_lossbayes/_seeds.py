"""The seeds that users may give."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

RandomSeed: TypeAlias = (
    int
    | Sequence[int]
    | np.random.Generator
    | np.random.RandomState
    | np.random.SeedSequence
    | None
)


def seed_sequence(random_seed: RandomSeed) -> np.random.SeedSequence:
    """Turn any seed that ``pm.sample`` takes into a root to spawn streams from."""
    if isinstance(random_seed, np.random.SeedSequence):
        return np.random.SeedSequence(random_seed.generate_state(4).tolist())
    if isinstance(random_seed, np.random.Generator | np.random.RandomState):
        return np.random.SeedSequence(np.frombuffer(random_seed.bytes(16), np.uint32).tolist())
    return np.random.SeedSequence(random_seed)
