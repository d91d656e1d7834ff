"""The variation of a function, the other factor of the Koksma–Hlawka bound."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy import ndarray

from mdq._runtime.host import in_float64
from mdq.core._arguments import as_count
from mdq.core._arrays import Index
from mdq.kernels._warning import warn

# Values of f: by default about 2²⁰, and never more than fill half a gigabyte.
NODES, MAX_NODES = 2**20, 2**26
# The variation has settled if a grid half as fine loses less than this share of it.
SETTLED = 0.01


def variation(f: Callable[[Array], ArrayLike], d: int, *, resolution: int | None = None) -> float:
    """V(f) = Σᵤ ∫ |∂ᵤ f(xᵤ, 1)| dxᵤ, over non-empty sets u of coordinates (Hardy and Krause).

    For weights that sum to one, |Σᵢ wᵢ f(xᵢ) − ∫f| ≤ D* V(f). Each integral is taken as the sum
    of the absolute mixed differences of f on a grid. That is exact where the derivative keeps its
    sign, and otherwise too low by O(1/resolution²) for a smooth f. If a grid half as fine gives
    1% less, there is an `AccuracyWarning`.

    Args:
        f: A JAX function from one point of shape (d,) to a scalar. It is called in float64.
        d: The dimension, at most 11.
        resolution: The number of intervals along each axis. The cost is (resolution + 1)ᵈ values
            of f: by default about a million, and more from nine dimensions.

    Example:
        >>> from mdq import cube
        >>> round(cube.variation(lambda x: x[0] * x[1], 2), 6)
        3.0
    """
    if not callable(f):
        raise TypeError(f"f must be a function of one point; got {type(f).__name__}")
    d = as_count(d, "d")
    if resolution is None:
        resolution = int(np.clip(2 ** (np.log2(NODES) / d) // 2 * 2, 4, 2**16))
    side = as_count(resolution, "resolution", least=2) + 1
    if side**d > MAX_NODES:
        raise ValueError(
            f"d = {d} at resolution {resolution} needs {side}^{d} values of f, and the limit is "
            f"{MAX_NODES:,}; lower the resolution or the dimension"
        )
    values = _tabulate(f, d, side)
    halved = [*range(0, side - 1, 2), side - 1]
    fine, coarse = _total(values), _total(values[np.ix_(*[halved] * d)])
    rounding = np.finfo(float).eps * values.size * np.abs(values).max()
    if fine - coarse > SETTLED * fine + rounding:
        warn(
            f"the variation has not settled: it is {fine:.6g} at resolution {resolution} and "
            f"{coarse:.6g} at half that. Raise the resolution; if it keeps growing, it is infinite"
        )
    return fine


def _tabulate(f: Callable[[Array], ArrayLike], d: int, side: int) -> Float[ndarray, "*grid"]:
    """The values of f on a grid that includes the faces."""
    shape = (side,) * d

    def at(index: Index) -> Array:
        value = jnp.asarray(f(jnp.stack(jnp.unravel_index(index, shape)) / (side - 1)))
        if value.size != 1 or jnp.iscomplexobj(value):
            raise ValueError(f"f must return one real number; got {value.dtype}{list(value.shape)}")
        return value

    # Mixed differences cancel nearly all the digits of float32.
    with in_float64():  # Under jit, the arrays that f reads do not tie it to their device.
        values = jax.jit(lambda: jax.lax.map(at, jnp.arange(side**d), batch_size=4096))()
    values = np.asarray(values, dtype=float).reshape(shape)
    if not np.isfinite(values).all():
        index = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"f must be finite on the closed cube, but is {values[tuple(index)]} at "
            f"{(index / (side - 1)).tolist()}"
        )
    return values


def _total(values: Float[ndarray, "*grid"]) -> float:
    # Keeping the last entry along each axis adds the faces at 1; the last of all is f(1, …, 1).
    for axis in range(values.ndim):
        values = np.diff(values, axis=axis, append=0)
    return float(np.abs(values).ravel()[:-1].sum())
