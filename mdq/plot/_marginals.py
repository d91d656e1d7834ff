"""A target's density in one or two of its coordinates, on the user's own scale."""

from contextlib import suppress
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.ndimage import gaussian_filter
from scipy.spatial import ConvexHull, QhullError
from scipy.stats import norm

from mdq._runtime.compiling import compiled
from mdq._targets.density import Density
from mdq._targets.known import Empirical, Known, Normal, Uniform, components
from mdq.core._arrays import Points, Scalar, Vector
from mdq.core._batches import map_rows
from mdq.plot._grids import CELLS, FLAT, Field, Grid, Nodes, cells, fit_grid, relative_density
from mdq.plot._scene import Scene

HULL_DRAWS = 500  # From so many, their convex hull shows the support's edge, even a slanting one.

Limits = tuple[float, float] | None


def has_marginal(scene: Scene, columns: list[int]) -> bool:
    target = scene.target
    if isinstance(target, Density):
        own = len(scene.own)
        return own <= 2 and own == len(target.space.origin()) and set(columns) <= set(scene.own)
    return all(isinstance(part, Normal | Uniform | Empirical) for _, part in components(target))


def marginal_grid(scene: Scene, columns: list[int], limits: tuple[Limits, ...] = ()) -> Grid | None:
    """The target's density, if there is a target. A Density is sought within any limits too."""
    if scene.target is None:
        return None
    if not has_marginal(scene, columns):
        raise ValueError(
            f"target has no contours in {[scene.names[i] for i in columns]}: a density is drawn "
            "only in its own coordinates, if it has at most two; pass draws from it as the "
            "target, or use plot.pairs, which makes some"
        )
    places = [scene.own.index(column) for column in columns]
    if isinstance(scene.target, Known):
        return _of_known(jax.device_get(scene.target), places)
    seen = scene.x[:, scene.own][[0, 0, *range(len(scene.x))]]
    for place, ends in zip(places, limits, strict=False):
        seen[:2, place] = ends or seen[0, place]
    bounds = scene.target.space.bounds
    ends = (bounds.low, bounds.high) if bounds else ()
    nodes, p = fit_grid(partial(_density, scene.target), seen, *ends)
    return Grid(nodes[places], np.einsum(p, list(range(p.ndim)), places))


def _density(target: Density, nodes: Nodes) -> Field:
    p = relative_density(_log_densities(target, cells(nodes)), "near the points")
    return p.reshape([CELLS] * len(nodes))


@compiled
def _log_densities(target: Density, x: Points) -> Float[Array, " n"]:
    """log p in the user's coordinates, and NaN outside the support."""
    space = target.space

    def free(point: Vector) -> Vector:
        return jnp.asarray(space.encode(space.layout.unflatten(point[None]), "points"))[0]

    def log_p(point: Vector) -> Scalar:
        return target.log_p(free(point)) + jnp.linalg.slogdet(jax.jacfwd(free)(point))[1]

    return map_rows(log_p, x)


def _of_known(target: Known, columns: list[int]) -> Grid:
    parts = components(target)
    moments = [part.moments() for _, part in parts]
    seen = np.array([mean + sds * np.sqrt(var) for mean, var in moments for sds in (-3, 3)])
    lows, highs = np.stack([_support(part, columns) for _, part in parts], axis=1)

    def density(nodes: Nodes) -> Field:
        p = sum(share * _of_part(part, columns, nodes).ravel() for share, part in parts)
        return np.reshape(p, [CELLS] * len(nodes))

    return fit_grid(density, seen[:, columns], lows.min(axis=0), highs.max(axis=0))


def _support(part: Known, columns: list[int]) -> Float[np.ndarray, "2 k"]:
    """The box that holds a part. Draws do not tell their bounds, but never pass them."""
    everywhere = np.outer([-np.inf, np.inf], np.ones(len(columns)))
    if isinstance(part, Uniform):
        return np.array([part.low, part.high])[:, columns]
    if isinstance(part, Empirical):
        x = np.asarray(part.points)[np.asarray(part.weights) != 0][:, columns]
        return np.where(np.ptp(x, axis=0) > 0, [x.min(axis=0), x.max(axis=0)], everywhere)
    return everywhere


def _of_part(part: Known, columns: list[int], nodes: Nodes) -> Field:
    at, step = cells(nodes), nodes[:, 1] - nodes[:, 0]
    if isinstance(part, Normal):
        # Widening by part of a cell keeps a narrow component from falling between nodes.
        cov = np.asarray(part.cov_matrix())[np.ix_(columns, columns)] + np.diag(step**2 / 4)
        z = np.linalg.solve(np.linalg.cholesky(cov), (at - np.asarray(part.mean)[columns]).T)
        return np.exp(-(z**2).sum(axis=0) / 2) / np.sqrt(np.linalg.det(2 * np.pi * cov))
    low, high = _support(part, columns)
    overlap = (np.minimum(at + step / 2, high) - np.maximum(at - step / 2, low)).clip(min=0)
    if not isinstance(part, Empirical):
        return (overlap / (step * (high - low))).prod(axis=1)
    x = np.asarray(part.points, float)[:, columns]
    inside = (overlap > 0).all(axis=1) & _in_hull(x, at, step)
    return _smoothed(x, np.asarray(part.weights), nodes, inside) / step.prod()


def _in_hull(x: np.ndarray, at: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Which cells reach into the convex hull of the draws, if there are enough to show it."""
    if len(x) >= HULL_DRAWS and x.shape[1] == 2:
        with suppress(QhullError):  # They lie on a line.
            sides = ConvexHull((x - x[0]) / step).equations
            normals, offsets = sides[:, :2].T, sides[:, 2]
            return ((at - x[0]) / step @ normals + offsets <= abs(normals).sum(0) / 2).all(axis=1)
    return np.ones(len(at), bool)


def _smoothed(x: np.ndarray, weights: np.ndarray, nodes: Nodes, inside: np.ndarray) -> Field:
    """A binned kernel density estimate, by Scott's rule with a spread that ignores outliers."""
    low, high = np.quantile(x, norm.cdf([-1, 1]), axis=0, weights=weights, method="inverted_cdf")
    spread = np.where(high > low, (high - low) / 2, x.std(axis=0))
    spread = np.where(np.ptp(x, axis=0) > 0, spread, 0.1)  # A constant needs some width to be seen.
    width, step = spread * (weights @ weights) ** (1 / (4 + len(nodes))), nodes[:, 1] - nodes[:, 0]
    # The grid may end at the outermost draws, which rounding must not put outside it.
    margin = FLAT * step / 2
    edges = np.linspace(nodes[:, 0] - margin, nodes[:, -1] + margin, CELLS + 1).T
    held = np.histogramdd(x, list(edges), weights=weights)[0]
    blur = partial(gaussian_filter, sigma=np.minimum(width / step, CELLS), mode="constant")
    # Near an edge, part of the kernel falls outside. Without this the density would halve there.
    inside = inside.reshape(held.shape)
    p = np.divide(blur(held), blur(inside * 1.0), out=np.zeros(held.shape), where=inside)
    return p * held.sum() / (p.sum() or 1)
