"""Dots whose density follows a picture's ink, by a descent whose sums are FFTs on one grid.

The dots and the ink are opposite charges. Their energy is the squared MMD under the kernel whose
spectrum is 1/|ω|². Unlike the Energy kernel's 1/|ω|³, it makes errors of all sizes equally stiff,
so a descent needs no more steps for a million dots than for a hundred.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.fft import next_fast_len

from mdq._fitting.driver import minimise
from mdq._runtime.host import to_host
from mdq._statistics.rows import inverse_cdf
from mdq.core._arrays import Numbers, Points, Scalar
from mdq.kernels._splines import deposit

DEGREE = 3  # Coarser splines would let the dots feel the grid.
FINEST = 0.16  # In cycles for each cell. Finer waves fade out, as they are the grid's own.
MARGIN = 0.1  # The share of the grid that is white, so that opposite edges do not meet.
STEPS = 60  # Many more would let even tones set into a crystal.


class _Charges(eqx.Module):
    """The energy of dots, which are in cells of the grid, against the ink."""

    ink: Float[Numbers, "height width"]

    def __call__(self, dots: Points) -> Scalar:
        height, width = shape = self.ink.shape
        masses = deposit(list(dots.T), jnp.full(len(dots), 1 / len(dots)), shape, DEGREE)
        error = jnp.fft.rfft2(masses - self.ink)
        squares = jnp.fft.fftfreq(height)[:, None] ** 2 + jnp.fft.rfftfreq(width)[None] ** 2
        twice = jnp.where(jnp.arange(width // 2 + 1) > 0, 2, 1)[None]
        power = twice * (error.real**2 + error.imag**2)
        power *= jnp.exp(-squares / (2 * FINEST**2))
        return jnp.sum(power / jnp.where(squares > 0, squares, jnp.inf))


def _start(ink: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """One dot at random in each of n parts of equal ink, which follow bands back and forth."""
    rows, columns = np.nonzero(ink)
    # The bands' edges are blurred, or their stripes would stay in the picture.
    band = np.floor(rows / math.sqrt(len(rows) / n) + rng.random(len(rows)))
    order = np.lexsort([np.where(band % 2, -columns, columns), band])
    picks = order[inverse_cdf(ink[rows, columns][order], (np.arange(n) + rng.random(n)) / n)]
    return np.column_stack([rows[picks], columns[picks]]) + rng.uniform(-0.5, 0.5, (n, 2))


def place_dots(ink: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """n dots as (row, column), where a pixel's centre has whole numbers."""
    extra = [next_fast_len(math.ceil((1 + MARGIN) * side) + 8, True) - side for side in ink.shape]
    padded = np.pad(ink / ink.sum(), [(0, each) for each in extra])
    end = minimise(_Charges(padded), _start(ink, n, rng), STEPS, "stipple")
    return to_host(end.params, float)
