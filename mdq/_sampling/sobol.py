"""Reference draws from a known target, as the image of scrambled Sobol points."""

import numpy as np

from mdq._inputs.checks import namespace
from mdq._pairwise.arrays import Numbers, matmul
from mdq._targets.known import Empirical, Known, Mixture, Normal, Uniform
from mdq._targets.laws import special
from mdq._targets.marginals import Marginals
from mdq._targets.reference import FEWEST_ROWS, MOST_NUMBERS, Reference
from mdq._targets.sphere import Sphere

ROWS = 2**15  # Their own error in a mean is then some 1e-4 sd, below a good surrogate's.


def sobol(m: int, d: int) -> np.ndarray:
    """m points strictly inside the unit cube, even in float32. m is a power of two."""
    from scipy.stats import qmc

    blocks = np.array_split(np.arange(d), 1 + d // qmc.Sobol.MAXDIM)
    rng = np.random.default_rng(0)
    parts = [qmc.Sobol(len(block), bits=22, rng=rng).random(m) for block in blocks]
    return np.hstack([parts[0], *map(rng.permutation, parts[1:])]) + 2.0**-23


def from_cube(target: Known, u: Numbers, choice: Numbers) -> Numbers:
    """Flat draws from uniform rows, and from one more uniform number that picks a component."""
    xp = namespace(target, u, choice)
    if isinstance(target, Uniform):
        return target.low[None] + (target.high - target.low)[None] * u
    if isinstance(target, Empirical | Mixture):
        edges = xp.cumsum(target.weights)
        picked = xp.searchsorted(edges, choice * edges[-1]).clip(0, len(edges) - 1)
        if isinstance(target, Empirical):
            return xp.asarray(target.points)[picked]
        rest = (edges[picked] - choice * edges[-1]) / xp.asarray(target.weights)[picked]
        parts = [from_cube(part, u, rest.clip(1e-7, 1)) for part in target.components]
        return xp.select([picked[:, None] == i for i in range(len(parts))], parts)
    z = special(u).ndtri(u)
    if isinstance(target, Sphere):
        return target.fold(z)
    assert isinstance(target, Normal)
    if target.cov.ndim == 1:
        return target.mean[None] + z * target.cov[None] ** 0.5
    return target.mean[None] + matmul(z, xp.linalg.cholesky(target.cov).T)


def reference_of(target: Known | Marginals | Reference) -> Reference:
    """Draws in the form of the target's points. Quasi-random ones have an infinite ESS."""
    if isinstance(target, Reference):
        return target
    known = target.copula() if isinstance(target, Marginals) else target
    layout = known.space.layout
    if isinstance(known, Empirical):
        return Reference.of_draws(layout.unflatten(known.points), known.weights)
    m = int(np.clip(2 ** int(np.log2(MOST_NUMBERS / layout.size)), FEWEST_ROWS, ROWS))
    u = sobol(m, layout.size + 1)
    x = from_cube(known, u[:, :-1], u[:, -1])
    draws = target.decode(target.quantiles(x)) if isinstance(target, Marginals) else None
    draws = layout.unflatten(x) if draws is None else draws
    return Reference(draws, np.full(m, 1 / m), np.asarray(np.inf))
