"""Classical point sets in the unit cube."""

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from numpy.typing import ArrayLike

from mdq._inputs.checks import Seed, as_generator
from mdq.core._arguments import as_count, as_finite

# The wrap-around kernel is a multiple of Π 1 + ¾ B₂(|x − y|).
WRAP_AROUND = 3 / 4
# For each coordinate of a lattice's generator; these are all that there are, up to 512 points.
CANDIDATES = 512


def sobol(
    n: int, d: int, *, scramble: bool = True, key: Seed | None = None
) -> Float[ndarray, "n d"]:
    """The first n points of Sobol's sequence, from SciPy. They are most even if n is a power of 2.

    Args:
        n: The number of points.
        d: The dimension, at most 21,201.
        scramble: Whether to randomise the digits. If not, the first point is the origin.
        key: A JAX key or a whole number that seeds the scramble. None is a fixed seed.

    Returns:
        A NumPy array of shape (n, d), in O(n d) time.

    Example:
        >>> from mdq import cube
        >>> cube.sobol(3, 2, scramble=False).tolist()
        [[0.0, 0.0], [0.5, 0.5], [0.75, 0.25]]
    """
    from scipy.stats import qmc

    n, d = as_count(n, "n"), as_count(d, "d")
    if d > qmc.Sobol.MAXDIM:
        raise ValueError(f"d must be at most {qmc.Sobol.MAXDIM} for Sobol's sequence; got {d}")
    sequence = qmc.Sobol(d, scramble=scramble, rng=as_generator(key))
    return sequence.random_base2((n - 1).bit_length())[:n]


def halton(
    n: int, d: int, *, scramble: bool = True, key: Seed | None = None
) -> Float[ndarray, "n d"]:
    """The first n points of Halton's sequence, from SciPy.

    Coordinate j of point i is the digits of i in the j-th prime base, mirrored about the point.

    Args:
        n: The number of points.
        d: The dimension.
        scramble: Whether to randomise the digits. If not, the first point is the origin.
        key: A JAX key or a whole number that seeds the scramble. None is a fixed seed.

    Returns:
        A NumPy array of shape (n, d), in O(n d log n) time.

    Example:
        >>> from mdq import cube
        >>> cube.halton(3, 2, scramble=False).round(3).tolist()
        [[0.0, 0.0], [0.5, 0.333], [0.25, 0.667]]
    """
    from scipy.stats import qmc

    n, d = as_count(n, "n"), as_count(d, "d")
    return qmc.Halton(d, scramble=scramble, rng=as_generator(key)).random(n)


def hammersley(n: int, d: int) -> Float[ndarray, "n d"]:
    """Hammersley's set: i/n, for i = 0, …, n − 1, beside Halton's points in d − 1 dimensions.

    Args:
        n: The number of points.
        d: The dimension.

    Returns:
        A NumPy array of shape (n, d), in O(n d log n) time.

    Example:
        >>> from mdq import cube
        >>> cube.hammersley(4, 2).tolist()
        [[0.0, 0.0], [0.25, 0.5], [0.5, 0.25], [0.75, 0.75]]
    """
    n, d = as_count(n, "n"), as_count(d, "d")
    return np.column_stack([np.arange(n) / n, halton(n, d, scramble=False)[:, :-1]])


def grid(n: int, d: int) -> Float[ndarray, "n d"]:
    """The centres of n = mᵈ equal cubes. Their star discrepancy is 1 − (1 − 1/2m)ᵈ.

    Args:
        n: The number of points in all, a d-th power.
        d: The dimension.

    Returns:
        A NumPy array of shape (n, d), in O(n d) time. The last coordinate changes fastest.

    Example:
        >>> from mdq import cube
        >>> cube.grid(4, 2).tolist()
        [[0.25, 0.25], [0.25, 0.75], [0.75, 0.25], [0.75, 0.75]]
    """
    n, d = as_count(n, "n"), as_count(d, "d")
    side = round(n ** (1 / d))
    if side**d != n:
        below = side - (side**d > n)
        raise ValueError(
            f"n must be a whole number to the power d = {d}; got {n}, "
            f"which lies between {below**d} and {(below + 1) ** d}"
        )
    return (np.arange(n)[:, None] // side ** np.arange(d)[::-1] % side + 0.5) / side


def lattice(
    n: int, d: int, *, generator: ArrayLike | None = None, shift: ArrayLike | None = None
) -> Float[ndarray, "n d"]:
    """A rank-1 lattice: (i·generator/n + shift) mod 1, for i = 0, …, n − 1.

    Args:
        n: The number of points.
        d: The dimension.
        generator: d whole numbers. By default they are chosen one at a time, each the best of up
            to 512 candidates for the wrap-around discrepancy.
        shift: A scalar or d numbers. The default, 1/2n, puts each coordinate on the midpoints.

    Returns:
        A NumPy array of shape (n, d), in O(n d) time for each candidate.

    Example:
        >>> from mdq import cube
        >>> cube.lattice(5, 2, generator=[1, 3], shift=0).tolist()
        [[0.0, 0.0], [0.2, 0.6], [0.4, 0.2], [0.6, 0.8], [0.8, 0.4]]
    """
    n, d = as_count(n, "n"), as_count(d, "d")
    shift = _per_coordinate(0.5 / n if shift is None else shift, d, "shift")
    if generator is None:
        generator = choose_generator(n, d, WRAP_AROUND, CANDIDATES, as_generator(None))
    generator = _per_coordinate(generator, d, "generator", scalar=d == 1)
    if (generator % 1).any():
        raise ValueError(f"generator must hold whole numbers; got {generator}. See kronecker")
    return (np.outer(np.arange(n), (generator % n).astype(np.int64)) % n / n + shift % 1) % 1


def kronecker(
    n: int, d: int, *, generator: ArrayLike | None = None, shift: ArrayLike | None = None
) -> Float[ndarray, "n d"]:
    """The first n points of a Kronecker sequence: (i·generator + shift) mod 1, from i = 0.

    Args:
        n: The number of points.
        d: The dimension.
        generator: d real numbers. The default is 1/g, …, 1/gᵈ, where gᵈ⁺¹ = g + 1: in one
            dimension g is the golden ratio.
        shift: A scalar or d numbers; ½ by default.

    Returns:
        A NumPy array of shape (n, d), in O(n d) time.

    Example:
        >>> from mdq import cube
        >>> cube.kronecker(3, 1).round(3).tolist()
        [[0.5], [0.118], [0.736]]
    """
    n, d = as_count(n, "n"), as_count(d, "d")
    shift = _per_coordinate(0.5 if shift is None else shift, d, "shift")
    generator = golden_steps(d) if generator is None else generator
    generator = _per_coordinate(generator, d, "generator", scalar=d == 1)
    return (np.outer(np.arange(n), generator % 1) + shift % 1) % 1


def golden_steps(d: int) -> Float[ndarray, " d"]:
    """The powers 1/g, …, 1/gᵈ of the positive root of gᵈ⁺¹ = g + 1."""
    root = 1.0
    for _ in range(64):
        root = (1 + root) ** (1 / (d + 1))
    return root ** -np.arange(1.0, d + 1)


def choose_generator(
    n: int, d: int, weight: float, tries: int, rng: np.random.Generator
) -> Int[ndarray, " d"]:
    """A lattice generator, component by component, for the kernel Π 1 + weight·B₂(|x − y|).

    The differences of a lattice's points are the lattice again, so a candidate costs O(n).
    """
    rows = np.arange(n)
    factor = 1 + weight * ((rows / n - 0.5) ** 2 - 1 / 12)
    units = rows[np.gcd(rows, n) == 1]
    generator, product = [1], factor
    for _ in range(d - 1):
        candidates = rng.permutation(units)[:tries]
        costs = np.array([product @ factor[rows * z % n] for z in candidates])
        # Mirror images tie, and rounding must not decide between them.
        generator.append(candidates[costs <= costs.min() * (1 + 1e-14)][0])
        product = product * factor[rows * generator[-1] % n]
        product /= product.max()
    return np.array(generator)


def _per_coordinate(
    value: ArrayLike, d: int, name: str, *, scalar: bool = True
) -> Float[ndarray, " d"]:
    array = as_finite(value, name)
    if array.shape != (d,) and not (scalar and array.ndim == 0):
        raise ValueError(f"{name} has shape {array.shape} but d is {d}; pass {d} numbers")
    return np.broadcast_to(array, d)
