"""Point sets of low star discrepancy."""

import itertools

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from mdq._inputs.checks import Seed, as_generator
from mdq.core._arguments import as_count
from mdq.cube._balance import balance
from mdq.cube._l2 import Factor
from mdq.cube._plane import search_plane
from mdq.cube._search import MOST_STEPS, classical_sets, on_midpoints, search
from mdq.cube._star import MAX_SLAB, star_discrepancy
from mdq.kernels import CentredL2

# The most points in the square, and cells in more dimensions, that are searched in minutes.
MOST_IN_PLANE, MOST_CELLS = 2048, 1.1e9
MOST_CELLS_MEASURED = 1e9  # To rank the starts: a few seconds.
# The centred L2 kernel's factor. Its best sets are a good start; those of the L2-star kernel are
# not, because they pile points on the upper faces.
CENTRED = Factor(*CentredL2.coefficients)


def minimise_star(n: int, d: int, *, key: Seed | None = None) -> Float[ndarray, "n d"]:
    """Search for n points in [0, 1]ᵈ with a low star discrepancy.

    In the square, many orders of the points are tried, and each is placed optimally, after Clément,
    Doerr, Klamroth and Paquete. In more dimensions, good lattices and L2 sets are improved by
    balancing their worst boxes. The result is a good local minimum, with no proof that it is best.
    It takes from seconds to a minute, and a few minutes at the limits from 3-d.

    Args:
        n: The number of points: at most 2,048 in 2-d, 1,031 in 3-d, 181 in 4-d and 63 in 5-d.
        d: The dimension.
        key: A JAX key or a seed; None is a fixed seed.

    Returns:
        A NumPy array of shape (n, d).

    Example:
        >>> from mdq import cube
        >>> round(cube.star_discrepancy(cube.minimise_star(5, 2)), 6)
        0.2
    """
    n, d, rng = as_count(n, "n"), as_count(d, "d"), as_generator(key)
    if d == 1:
        return (np.arange(n)[:, None] + 0.5) / n
    side = int(min(MOST_CELLS ** (1 / d), MAX_SLAB ** (1 / (d - 1))))
    if n > (most := MOST_IN_PLANE if d == 2 else side - 1):
        raise ValueError(
            f"n is {n}, but the star discrepancy costs nᵈ, and the limit in {d} dimensions is "
            f"{most} points; for more, use mdq.quantise with kernels.CentredL2()"
        )
    if d == 2:
        return search_plane(n, rng)
    lattices = classical_sets(CENTRED, n, d, MOST_STEPS, rng)
    lattices = itertools.islice(lattices, int(MOST_CELLS_MEASURED / (n + 1) ** d))
    starts = [on_midpoints(x.T, rng).T for x in lattices]
    starts.append(search(CENTRED, n, d, rng, effort=0.25)[0].clip(0.1 / n, 1))
    return balance(sorted(starts, key=star_discrepancy), rng)
