"""Known values are held in NumPy and traced ones in JAX, and most code takes either."""

from typing import TypeAlias

import jax
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray
