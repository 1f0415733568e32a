"""The types that everything else is made of."""

from typing import TypeAlias

import equinox as eqx
import jax
import numpy as np

# Known values are held in NumPy and traced ones in JAX, and most code takes either.
Array: TypeAlias = jax.Array | np.ndarray


class Frozen(eqx.Module):
    """An immutable tree with plain methods. Equinox would build a new tree at each method call,
    which takes a hundred times as long as the call."""

    __getattribute__ = object.__getattribute__
