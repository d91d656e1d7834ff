"""Keeping moved points like a sample's rows: in their values, and in the rules that all obey."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mdq._fitting.default_kernels import in_units
from mdq._fitting.objective import Fit, Options
from mdq._fitting.picking import pick_rows
from mdq._inputs.points import Layout
from mdq._runtime.compiling import compiled_by_size
from mdq._runtime.control import when
from mdq._runtime.host import to_host
from mdq._runtime.sharding import gather
from mdq._statistics.surfaces import left_surface
from mdq._statistics.whitening import masked
from mdq._targets.known import Empirical, Known, is_made_of, pooled_rows
from mdq._targets.problem import Problem
from mdq.core._arrays import Flag, Numbers, Points, Weights, namespace
from mdq.kernels._frame import Frame


def _loses_definiteness(rows: Array, points: Array) -> Flag:
    """Whether a leaf's matrices are positive definite in all rows, but not in all points."""
    if rows.ndim < 3 or rows.shape[-1] != rows.shape[-2]:
        return jnp.zeros((), bool)
    before, after = (jnp.isfinite(jnp.linalg.cholesky(each)).all() for each in (rows, points))
    return before & ~after


@compiled_by_size
def _is_unlike(
    points: Points, rows: Points, weights: Weights, frame: Frame, layout: Layout, firm_only: bool
) -> Flag:
    forms = (layout.unflatten(frame.restore(each)) for each in (masked(rows, weights), points))
    indefinite = jax.tree.leaves(jax.tree.map(_loses_definiteness, *forms))
    return left_surface(points, rows, weights, frame, firm_only) | jnp.stack(indefinite).any()


@compiled_by_size
def _nearest_ties(points: Points, rows: Points) -> tuple[Array, Array]:
    """For each coordinate, the row with the nearest value; and whether others have that too."""

    def in_column(values: Array, column: Array) -> tuple[Array, Array]:
        order = jnp.argsort(column)
        ordered = column[order]
        nearest = jnp.searchsorted((ordered[1:] + ordered[:-1]) / 2, values)
        first, last = (jnp.searchsorted(ordered, ordered[nearest], s) for s in ("left", "right"))
        return order[nearest], last - first > 1

    return jax.vmap(in_column, 1, 1)(points, rows)


def on_ties(target: Known, x: Numbers) -> Numbers:
    """The points with the sample's own values, wherever the nearest is one that its rows repeat."""
    rows, weights = to_host(pooled_rows(target))
    frame, xp = in_units(rows, weights), namespace(x, rows)
    nearest, tied = to_host(_nearest_ties(frame.whiten(x), frame.whiten(rows)))
    return xp.where(tied, xp.take_along_axis(rows, nearest, axis=0), x)


def rounded(target: Known, x: Numbers) -> Numbers:
    """The points with whole numbers in the columns where all rows have them."""
    rows = to_host(pooled_rows(target)[0])
    xp = namespace(x, rows)
    return xp.where((rows % 1 == 0).all(axis=0, keepdims=True), xp.round(x), x)


def breaks_a_rule(problem: Problem, x: Numbers, *, firm_only: bool = False) -> Numbers:
    """Whether points are not definite where the rows are, or have left a thin surface."""
    rows, weights = to_host(pooled_rows(problem.target))
    frame, layout = in_units(rows, weights), problem.space.layout
    return to_host(
        _is_unlike(frame.whiten(x), frame.whiten(rows), weights, frame, layout, firm_only)
    )


def real_rows_if(flag: Numbers, target: Known, fit: Fit, options: Options) -> Fit:
    """The fit; or if the flag is set, real rows in place of its new points."""
    (rows, weights), n = to_host(pooled_rows(target)), options.n

    def real_rows(_: Numbers) -> Numbers:
        both = in_units(rows, weights).whiten(namespace(rows, fit.x).vstack([rows, fit.x[:-n]]))
        return gather(rows, to_host(pick_rows(both, weights, None, n, effort="least")))

    x = options.after_kept(when(flag, real_rows, fit.x[-n:]))
    return fit._replace(x=x, weights=options.equal_if(flag, fit.weights))


def like_rows(problem: Problem, fit: Fit, options: Options) -> Fit:
    """A sample's new points, rounded as its rows are; or real rows, if they then break a rule."""
    if not is_made_of(problem.target, Empirical) or not options.steps:
        return fit
    new = rounded(problem.target, to_host(fit.x)[-options.n :])
    fit = fit._replace(x=options.after_kept(new))
    return real_rows_if(breaks_a_rule(problem, new), problem.target, fit, options)
