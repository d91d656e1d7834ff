"""The types of the verbs' arguments, as users may pass them."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

# Shape (n, d) or (n,), a pytree with a leading axis n, a table, or a sampler's own object.
PointsLike: TypeAlias = PyTree
# An entry for each point, in any of those forms: weights, scores, or a function's values.
PerPoint: TypeAlias = PyTree
# One of mdq's targets, a bare log-density, a sample, laws, or a class with registered closed forms.
Target: TypeAlias = PyTree
Devices: TypeAlias = Mesh | Sequence | np.ndarray
Selection: TypeAlias = str | int | Sequence | np.ndarray  # Names or indices of coordinates.
