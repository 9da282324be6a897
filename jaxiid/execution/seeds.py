"""Random streams, named by a path from the user's seed."""

import operator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution.node import Host, Rng


@dataclass(frozen=True)
class Seed:
    """The same words and path always give the same stream, whoever asks and in whatever order."""

    words: tuple[int, ...]
    path: tuple[int, ...] = ()

    @classmethod
    def read(cls, seed: Any) -> "Seed":
        if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key) and seed.ndim == 0:
            return cls(tuple(np.asarray(jax.random.key_data(seed)).tolist()))
        if isinstance(seed, jax.Array | np.ndarray) and seed.dtype == np.uint32 and seed.shape in ((2,), (4,)):
            return cls(tuple(np.asarray(seed).tolist()))
        if isinstance(seed, bool) or not hasattr(seed, "__index__") or np.ndim(seed):
            raise TypeError(f"seed must be an int or one JAX key, such as 0 or jax.random.key(0), not {seed!r}.")
        number = operator.index(seed)
        if not 0 <= number < 2**64:
            raise ValueError(f"seed must lie between 0 and 2**64 - 1, not {number}.")
        return cls(divmod(number, 2**32))

    def salted(self, salt: str) -> "Seed":
        """Unrelated streams for another problem, since people subtract the draws of separate fits."""
        return Seed(self.words + tuple(bytes.fromhex(salt)), self.path)

    def child(self, *path: int) -> "Seed":
        return Seed(self.words, self.path + path)

    def rng(self) -> Rng:
        return np.random.default_rng(np.random.SeedSequence(self.words, spawn_key=self.path))

    def key(self) -> Host:
        """For compiled programs, or to seed NumPy's generator."""
        return np.random.SeedSequence(self.words, spawn_key=self.path).generate_state(4)

    @classmethod
    def drawn_from(cls, rng: Rng) -> "Seed":
        return cls(tuple(rng.integers(2**32, size=4).tolist()))
