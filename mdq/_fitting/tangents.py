"""How weighted points must change to go on standing for a target that changes.

Each function takes the target and its `Change`, and gives the tangents of the points and of their
weights. They are linear in the change, so JAX transposes them for reverse mode.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from mdq._fitting.fields import FieldFeatures, ridge_solve, stein_field
from mdq._sampling.atlas import Atlas
from mdq._statistics.rows import mean_and_sd
from mdq._targets.density import Density, scores_of
from mdq._targets.known import Empirical, Known, Normal, Uniform, components, is_made_of
from mdq._targets.qmc import from_cube, sobol_rows
from mdq.core._arrays import Points, Scalar, Vector, Weights
from mdq.core._batches import map_rows

# A target's pytree, with a tangent for each leaf that moves and None for the others.
Change: TypeAlias = PyTree

MOST_DRAWS = 12_000  # More would not show, beside the error of some hundreds of points.
ATOMS = 2048  # For each Normal or Uniform in a mixture with an Empirical.


class TransportedDraws(NamedTuple):
    """Weighted draws from a Density, and the transports that make its modes nearly normal."""

    x: Points
    weights: Weights
    atlas: Atlas


def _moving_part(target: PyTree, change: Change) -> tuple[PyTree, PyTree]:
    """The leaves that move, and the rest."""
    moves = jax.tree.map(lambda _, tangent: tangent is not None, target, change)
    return eqx.partition(target, moves)


def push_forward(f: Callable, target: PyTree, change: Change) -> tuple[PyTree, PyTree]:
    """f(target), and its tangent."""
    moving, rest = _moving_part(target, change)
    return jax.jvp(lambda moving: f(eqx.combine(moving, rest)), (moving,), (change,))


def of_density(
    target: Density, change: Change, x: Points, weights: Weights, draws: TransportedDraws
) -> tuple[Points, Weights]:
    """By a field that is fitted to the draws."""
    (n, d), stride, atlas = x.shape, -(-len(draws.x) // MOST_DRAWS), draws.atlas
    shares = jnp.concatenate([jnp.zeros(n), draws.weights[::stride]])
    rows = jnp.vstack([x, jnp.where(shares[n:, None] != 0, draws.x[::stride], x[:1])])
    shares, modes = shares / shares.sum(), atlas.locate(rows)
    moving, rest = _moving_part(target, change)

    def rate(row: Vector) -> Scalar:
        # In reverse mode, which is the only one that an ODE solver with an adjoint has.
        slopes = jax.grad(lambda moving: eqx.combine(moving, rest).log_p(row))(moving)
        return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, slopes, change)), jnp.zeros(()))

    u, scores, _ = atlas.straighten(rows, scores_of(target, rows), modes)
    sd = mean_and_sd(rows, shares)[1]
    units = jax.nn.one_hot(jnp.arange(len(rows)) % d, d) / jnp.where(sd > 0, sd, 1)
    probes = atlas.straighten(rows, units, modes, 0.0)[1]
    v, r = stein_field(u, scores, probes, shares, modes, atlas.capacity, map_rows(rate, rows))
    # The transport's loops cannot be transposed, so its Jacobian's transpose is given with it.
    velocities = jax.lax.custom_linear_solve(
        lambda v: v,
        v[:n],
        lambda _, v: jax.jvp(lambda u: atlas.forward(u, modes[:n]), (u[:n],), (v,))[1],
        lambda _, gradient: atlas.straighten(x, gradient, modes[:n], 0.0)[1],
    )
    # The draws say how fast each mode's mass grows, and its points share that.
    members = jax.nn.one_hot(modes, atlas.capacity)
    growth = shares * (r - shares @ r) @ members - weights * r[:n] @ members[:n]
    masses = weights @ members[:n]
    rates = weights * (r[:n] + members[:n] @ (growth / jnp.where(masses > 0, masses, 1)))
    return velocities, rates - weights * rates.sum()


def of_known(target: Known, change: Change, x: Points, weights: Weights) -> tuple[Points, Weights]:
    """A mixture's field is its components' exact fields, averaged by their responsibilities."""
    if not is_made_of(target, Normal | Uniform):
        return _of_sample(*push_forward(_atoms, target, change), x, weights)
    parts, changes = push_forward(
        lambda target: [(share * jnp.ones(()), part) for share, part in components(target)],
        target,
        change,
    )
    (shares, laws), (rates, moves) = zip(*parts, strict=True), zip(*changes, strict=True)
    fields = jnp.stack([_affine_field(*pair, x) for pair in zip(laws, moves, strict=True)])
    if len(laws) == 1:
        return fields[0], jnp.zeros_like(weights)
    logs = jnp.stack([_log_density(law, x) for law in laws])
    shares = jnp.stack(shares)[:, None]
    ratios = logs - jax.nn.logsumexp(logs, axis=0, b=shares)
    velocities = jnp.einsum("kn,knd->nd", jax.nn.softmax(logs + jnp.log(shares), axis=0), fields)
    return velocities, jnp.stack(rates) @ jax.nn.softmax(ratios + jnp.log(weights), axis=1)


def _affine_field(law: Normal | Uniform, move: PyTree, x: Points) -> Points:
    """μ′ + ½ Σ′ Σ⁻¹ (x − μ), or the stretch of a box."""
    if isinstance(law, Uniform):
        return move.low + (move.high - move.low) * ((x - law.low) / (law.high - law.low))
    if law.cov.ndim == 1:
        return move.mean + move.cov * ((x - law.mean) / (2 * law.cov))
    solved = jax.scipy.linalg.solve(law.cov, (x - law.mean).T, assume_a="pos")
    return move.mean + solved.T @ (move.cov + move.cov.T) / 4


def _log_density(law: Normal | Uniform, x: Points) -> Weights:
    """A point that lies in no box goes with the nearest."""
    if isinstance(law, Normal):
        return jax.vmap(law.log_p)(x)
    width = law.high - law.low
    outside = jnp.maximum(0, jnp.maximum(law.low - x, x - law.high)) / width
    return -jnp.log(width).sum() - 1e4 * outside.sum(axis=1)


def _atoms(target: Known) -> tuple[Points, Weights]:
    """A weighted sample from the target, as a smooth function of its parameters."""

    def of(law: Known) -> tuple:
        if isinstance(law, Empirical):
            return law.points, law.weights
        return from_cube(law, sobol_rows(ATOMS, len(law.example()))), np.full(ATOMS, 1 / ATOMS)

    parts = [(share, *of(law)) for share, law in components(target)]
    return jnp.vstack([y for _, y, _ in parts]), jnp.hstack([share * w for share, _, w in parts])


def _of_sample(sample: tuple, moves: tuple, x: Points, weights: Weights) -> tuple[Points, Weights]:
    """The points move as the rows near them do, and then make up the moments' other changes."""
    (y, shares), (velocities, rates), n = sample, moves, len(x)
    mean, sd = mean_and_sd(y, shares)
    free, sd, before = sd > 0, jnp.where(sd > 0, sd, 1), ((n, 0), (0, 0))
    shares, velocities = jnp.pad(shares, before[0]), jnp.pad(velocities / sd, before)
    features = FieldFeatures.at((jnp.vstack([x, y]) - mean) / sd, shares)
    fit = ridge_solve(lambda c: features.field(c)[0], features.zeros(), shares[:, None], velocities)
    v = features.field(fit)[0][:n]
    flows = jnp.vstack([-weights[:, None] * v, (shares[:, None] * velocities)[n:]])
    more, rates = features.least_change(weights, flows, jnp.pad(rates, before[0]), free)
    return (v + more) * sd, rates
