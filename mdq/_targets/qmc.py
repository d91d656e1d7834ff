"""Evenly spread draws from targets that are known in full: Latin hypercubes and Sobol points.

The key and the target may both be traced.
"""

import numpy as np
from scipy.special import ndtri

from mdq._runtime.host import special
from mdq._statistics.rows import inverse_cdf, murmur, systematic
from mdq._targets.known import Empirical, Known, Mixture, Normal, Uniform, components
from mdq._targets.marginals import Marginals
from mdq._targets.reference import FEWEST_ROWS, MOST_NUMBERS, Reference
from mdq._targets.sphere import Sphere
from mdq.core._arrays import Key, Numbers, matmul, namespace

ROWS = 2**15  # Their own error in a mean is then some 1e-4 sd, below a good surrogate's.


def sobol_rows(m: int, d: int) -> np.ndarray:
    """m points strictly inside the unit cube, even in float32. m is a power of two."""
    from scipy.stats import qmc

    blocks = np.array_split(np.arange(d), 1 + d // qmc.Sobol.MAXDIM)
    rng = np.random.default_rng(0)
    parts = [qmc.Sobol(len(block), bits=22, rng=rng).random(m) for block in blocks]
    return np.hstack([parts[0], *map(rng.permutation, parts[1:])]) + 2.0**-23


def scramble(key: Key, count: int) -> Numbers:
    """So many 32-bit words that look random."""
    counters = namespace(key).arange(count, dtype=np.uint32) + key[0]
    return murmur(counters * np.uint32(0x9E3779B1) ^ key[1])


def latin_hypercube(n: int, d: int, key: Key, *, normal: bool = False) -> Numbers:
    """Uniform or standard normal rows: one fixed design, whose axes the key turns round."""
    rng, xp = np.random.default_rng(0), namespace(key)
    cells = rng.permuted(np.tile(np.arange(n, dtype=np.uint32), (d, 1)), axis=1).T
    levels = (np.arange(n) + rng.uniform(0.1, 0.9, n)) / n
    turned = (cells + scramble(key, d)[None] % np.uint32(n)) % np.uint32(n)
    return xp.asarray(ndtri(levels) if normal else levels)[turned]


def _from_normal(target: Known, z: Numbers) -> Numbers:
    """Draws of a Normal, or of a uniform Sphere, from standard normal rows."""
    if isinstance(target, Sphere):
        return target.fold(z)
    assert isinstance(target, Normal)
    xp, cov = namespace(target, z), target.cov
    spread = z * xp.sqrt(cov)[None] if cov.ndim == 1 else matmul(z, xp.linalg.cholesky(cov).T)
    return target.mean[None] + spread


def from_cube(target: Known, u: Numbers, choice: Numbers | None = None) -> Numbers:
    """Flat draws from uniform rows. One more uniform number picks a component, or a row."""
    if isinstance(target, Uniform):
        return target.low[None] + (target.high - target.low)[None] * u
    if not isinstance(target, Empirical | Mixture):
        return _from_normal(target, special(u).ndtri(u))
    assert choice is not None
    xp, picked = namespace(target, u, choice), inverse_cdf(target.weights, choice)
    if isinstance(target, Empirical):
        return xp.asarray(target.points)[picked]
    rest = (xp.cumsum(target.weights)[picked] - choice) / xp.asarray(target.weights)[picked]
    parts = [from_cube(part, u, rest.clip(1e-7, 1)) for part in target.components]
    return xp.select([picked[:, None] == i for i in range(len(parts))], parts)


def draw(target: Known, n: int, key: Key) -> Numbers:
    """n rows from a Latin hypercube, on the host unless something is traced."""
    xp, d = namespace(target, key), target.space.layout.size
    if isinstance(target, Normal | Sphere):
        return _from_normal(target, latin_hypercube(n, d, key, normal=True))
    if isinstance(target, Uniform):
        return from_cube(target, latin_hypercube(n, d, key))
    if isinstance(target, Empirical):
        order = xp.argsort(scramble(key, len(target.points)))
        rows = inverse_cdf(xp.asarray(target.weights)[order], latin_hypercube(n, 1, key)[:, 0])
        return xp.asarray(target.points)[order[rows]]
    shares, parts = zip(*components(target), strict=True)
    labels = systematic(xp.stack(shares), n, 0.5)
    return xp.stack([draw(part, n, key) for part in parts])[labels, np.arange(n)]


def reference_of(target: Known | Marginals | Reference) -> Reference:
    """Draws in the form of the target's points. Quasi-random ones have an infinite ESS."""
    if isinstance(target, Reference):
        return target
    known = target.copula() if isinstance(target, Marginals) else target
    layout = known.space.layout
    if isinstance(known, Empirical):
        return Reference.of_draws(layout.unflatten(known.points), known.weights)
    m = int(np.clip(2 ** int(np.log2(MOST_NUMBERS / layout.size)), FEWEST_ROWS, ROWS))
    u = sobol_rows(m, layout.size + 1)
    x = from_cube(known, u[:, :-1], u[:, -1])
    draws = target.decode(target.quantiles(x)) if isinstance(target, Marginals) else None
    draws = layout.unflatten(x) if draws is None else draws
    return Reference(draws, np.full(m, 1 / m), np.asarray(np.inf))
