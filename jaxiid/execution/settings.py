"""The JAX and NumPy settings under which jaxiid works. All are local to a thread, and end with the call."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np


@contextlib.contextmanager
def numerical_settings(x64: bool) -> Iterator[None]:
    """Infinite logs and NaN are everyday values here, since the outermost shell reaches infinity.

    A GPU keeps about 10 bits of a float32 matrix product's operands, unless it is traced at the highest precision.
    """
    with (
        jax.enable_x64(x64),
        jax.default_matmul_precision("highest"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        np.errstate(all="ignore"),
    ):
        yield
