"""Fitting points by the matched k₀: to a posterior's draws, to a sample, or to a normal law.

Each is the same three steps. The draws are put in the kernel's coordinates, starting points are
picked among them by herding, and L-BFGS moves these where the target is about N(0, I).
"""

from collections.abc import Callable
from typing import Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from mdq import core
from mdq._fitting.centring import (
    BESIDE_KEPT,
    FOR_NORMAL,
    centre_on,
    centre_on_slices,
    cut_off,
    spread_scores,
)
from mdq._fitting.default_kernels import MANY_POINTS
from mdq._fitting.driver import minimise
from mdq._fitting.many import SlicedDraws
from mdq._fitting.matched import CENTRES, Coordinates, Curved, MatchedK0
from mdq._fitting.objective import Fit, Objective, Options
from mdq._fitting.thinning import apportion
from mdq._runtime.compiling import compiled_by_size, compiled_hastily, effort_for
from mdq._statistics.quantiles import (
    Margins,
    QuantileTable,
    from_scores,
    margins_of,
    ranked_values,
    to_scores,
)
from mdq._statistics.ranks import normal_scores
from mdq._statistics.rows import first_copy, systematic
from mdq._statistics.whitening import FULL_DIMENSIONS, masked, normal_score_frame
from mdq._targets.qmc import scramble
from mdq.core._arrays import Key, Numbers, Points, Scalar, Weights, matmul, precision
from mdq.core._kernel import Multiple
from mdq.kernels._base import Polynomial
from mdq.kernels._frame import Frame

MODERATE_WORK = 4e6  # Pairs and bumps in a step that do not repay full optimising.
THIN, PROJECTIONS = 0.03, 30  # Rows within so many sds of a plane lie in it; rounds to reach it.
SMALL_MODE = 0.05  # Its points may lie past the quantiles by which excursions are cut off.
NUDGE = 0.05  # In sds: enough for equal starting points to feel each other.


class Charts(Protocol):
    """A change of variables for each mode, under which it is about N(0, I)."""

    @property
    def capacity(self) -> int: ...
    def push(self, u: Points, modes: Int[Array, " n"], /) -> Points: ...
    def pull(self, x: Points, modes: Int[Array, " n"], /) -> Points: ...
    def locate(self, x: Points, /) -> Int[Array, " n"]: ...


class _ToCoordinates(eqx.Module):
    """From the coordinates u in which points move, to those that the kernel looks at.

    With charts, u is each mode's own. Without, it is z itself.
    """

    frame: Frame  # Of the normal scores.
    plain: QuantileTable | None = None
    limits: Array | None = None  # The least and the most x, to which the result is clipped.
    charts: Charts | None = None
    knots: QuantileTable | None = None
    modes: Int[Array, " n"] | None = None

    def __call__(self, u: Points) -> Coordinates:
        if self.charts is None or self.knots is None or (modes := self.modes) is None:
            at = Coordinates(u, self.frame.restore(u))
        else:
            scores = to_scores(self.knots, self.charts.push(u, modes))
            at = Coordinates(self.frame.whiten(scores), scores, None, u, modes)
        if self.plain is None:
            return at
        return at._replace(plain=from_scores(self.plain, at.scores))


_FitObjective: TypeAlias = Objective[MatchedK0, _ToCoordinates]


def _descend(objective: _FitObjective, u: Numbers, options: Options) -> Fit:
    draws, (n, d) = objective.k0.draws, u.shape
    pairs = n * (n + (0 if draws is None else len(draws.weights)))
    moderate = pairs + len(CENTRES) * n * d < MODERATE_WORK and options.mesh is None
    effort = "least" if moderate else "full"
    start, steps, tolerance = options.params(u), options.steps, options.tolerance
    rounding = float(precision().eps) * float(objective.k0.amplitudes.radial[0]) / 2
    if isinstance(objective.k0.embedding, SlicedDraws):
        rounding = 0.0  # Its masses cancel before any large term is formed.
    return options.fit(
        minimise(objective, start, steps, "fitting", None, tolerance, effort, rounding, redraw=True)
    )


def _nudged(u: Points, repeated: Array, key: Key) -> Points:
    """Equal points would move as one."""
    noise = scramble(key, u.size).reshape(u.shape).astype(u.dtype) / 2.0**31 - 1
    return jnp.where(repeated[:, None], u + NUDGE * noise, u)


def _repeated(x: Numbers) -> Array:
    return first_copy(jnp.asarray(x)) != jnp.arange(len(x))


def _herd(
    k0: MatchedK0, means: Weights, modes: Array | None, kept: Coordinates | None, n: int, key: Key
) -> tuple[Int[Array, " n"], Array]:
    """n of k₀'s draws, herded by its radial terms; and which of them are repeats.

    Points cannot pass between modes later, so each mode gets its share now. With no kept points,
    the first is a random one.
    """
    assert k0.draws is not None
    z, curved = jnp.asarray(k0.draws.points), Curved(k0.amplitudes)
    shares = jnp.ones(1) if modes is None else k0.moments[2].share[:, 0]
    modes = jnp.where(k0.draws.weights > 0, 0, 1) if modes is None else modes
    present = (modes[None] == jnp.arange(len(shares))[:, None]).any(axis=1)
    seats = jnp.zeros(len(shares))
    if kept is not None:
        seats = seats + len(kept.z) if kept.modes is None else seats.at[kept.modes].add(1)
    turns = apportion(jnp.where(present, shares, 0), seats, n)

    if kept is None:
        luck = scramble(key, len(z)).astype(z.dtype)
        picks = jnp.argmin(jnp.where(modes == turns[0], luck, jnp.inf)).astype(jnp.int32)[None]
    else:
        picks = jnp.zeros(0, jnp.int32)
    if len(picks) < n:
        # An offset matters only as it varies over the draws, so constants are left out.
        linear = Multiple(curved.linear_amplitude(z.shape[1]), Polynomial(1, offset=0.0))
        radial, before = core.centred(curved + linear), z[picks] if kept is None else kept.z
        ones = jnp.ones(len(before))
        cost = 2 * core.matvec(radial, (z, means), (before, 0 * ones), ones)
        rest = core.herd(
            radial, (z, means), n - len(picks), cost=cost, groups=modes, turns=turns[len(picks) :]
        )
        picks = jnp.concatenate([picks, rest])
    first_turns = jnp.full(len(z), n).at[picks].min(jnp.arange(n))
    return picks, first_turns[picks] < jnp.arange(n)


def _with_given(x: Points, weights: Weights, options: Options) -> Points:
    """The draws, then the kept points, then those of init."""
    given = [rows for rows in (options.kept, options.init) if rows is not None]
    return jnp.vstack([masked(x, weights), *given])


def _begin(
    at: Coordinates, weights: Weights, groups: int, spread: Array, served: int, options: Options
) -> tuple[MatchedK0, Coordinates | None, Int[Array, " n"], Points]:
    """From the rows of `_with_given`: k₀, the kept points, the starting rows and their u."""
    count, n, held = len(weights), options.n, options.total - options.n
    drawn = jax.tree.map(lambda a: a[:count], at)
    kept = jax.tree.map(lambda a: a[count : count + held], at) if held else None
    means = None
    if at.local is None and options.total >= MANY_POINTS:
        k0, rows = centre_on_slices(drawn, weights, options.key), systematic(weights, n)
    else:
        k0, means, rows = centre_on(drawn, weights, groups, spread, served, options.mesh)
    if options.init is not None:
        rows, repeated = count + held + jnp.arange(n), _repeated(options.init)
    elif means is None:  # So many points start as spread rows, as herding would take all pairs.
        repeated = _repeated(at.z[rows])
    else:
        modes = None if at.modes is None else at.modes[rows]
        picks, repeated = _herd(k0, means, modes, kept, n, options.key)
        rows = rows[picks]
    u = at.z if at.local is None else at.local
    return k0, kept, rows, _nudged(u[rows], repeated, options.key)


# A posterior's draws

_margins_of = compiled_by_size(margins_of)


@compiled_by_size
def _begin_on_draws(
    draws: tuple[Points, Weights, Array],
    charts: Charts,
    margins: Margins,
    plain: QuantileTable,
    options: Options,
) -> tuple[_FitObjective, Points]:
    """The objective, and the starting points in their modes' coordinates."""
    x, weights, modes = draws
    count, x = len(x), _with_given(x, weights, options)
    modes = jnp.where(weights > 0, modes, modes[weights.argmax()])
    if len(x) > count:
        modes = jnp.concatenate([modes, charts.locate(x[count:]).astype(modes.dtype)])
    scores, (plain, limits) = to_scores(margins.knots, x), cut_off(plain, margins, options.total)
    frame = normal_score_frame(scores[:count], weights)
    at = Coordinates(
        frame.whiten(scores), scores, from_scores(plain, scores), charts.pull(x, modes), modes
    )
    spread = spread_scores(lambda x: to_scores(margins.knots, x), margins)
    served = 3 * options.total - 2 * options.n  # To improve on kept points takes finer draws.
    k0, kept, rows, u = _begin(at, weights, charts.capacity, spread, served, options)
    # A small mode far away looks like an excursion, but the sampler has weighed it.
    small = k0.moments[2].share[modes[rows]] < SMALL_MODE
    limits = jnp.where(small[None], margins.ordered.T[np.array([0, -1]), None], limits[:, None])
    maps = _ToCoordinates(frame, plain, limits, charts, margins.knots, modes[rows])
    return Objective(k0, maps, kept, options.mesh), u


@compiled_hastily
def _push(objective: _FitObjective, u: Points, scale: Scalar, confined: Array) -> Points:
    charts, limits, modes = objective.maps.charts, objective.maps.limits, objective.maps.modes
    assert charts is not None and limits is not None and modes is not None
    x = charts.push(scale * u, modes)
    return jnp.where(confined, x.clip(*limits), x)


def _shapes_only(options: Options) -> Options:
    """Without the options that no stage but the descent reads, so that they compile nothing."""
    return options._replace(steps=0, tolerance=0.0, weighted=False)


def fit_draws(
    draws: tuple[Numbers, Numbers, Numbers],
    charts: Charts,
    plain: Callable[[QuantileTable], Numbers],
    options: Options,
) -> Fit:
    """Points for draws (rows, weights, modes), within their range.

    plain turns a table of each coordinate's values into the values that the user sees.
    """
    margins = _margins_of(*draws[:2])
    objective, u = _begin_on_draws(
        draws,
        charts,
        margins,
        plain(margins.knots),
        _shapes_only(options),
        effort=effort_for(draws),
    )
    fit = _descend(objective, u, options)
    return fit._replace(x=_push(objective, fit.x, np.asarray(1.0), np.asarray(options.steps > 0)))


def pick_draws(
    draws: tuple[Numbers, Numbers, Numbers], charts: Charts, options: Options, widening: float
) -> tuple[Points, Points]:
    """The points that `fit_draws` starts from; and the same, further from their modes' centres."""
    margins = _margins_of(*draws[:2])
    objective, u = _begin_on_draws(
        draws, charts, margins, margins.knots, _shapes_only(options), effort=effort_for(draws)
    )
    near, far = (_push(objective, u, np.asarray(c), np.asarray(True)) for c in (1.0, widening))
    return near, far


# A sample with no model


def _scores_in(margins: Margins, x: Points) -> Points:
    exact = normal_scores(x.T, margins.ordered).T
    return jnp.where(margins.smooth[None], to_scores(margins.knots, x), exact)


@compiled_by_size
def _begin_on_sample(
    x: Points, weights: Weights, margins: Margins, options: Options
) -> tuple[_FitObjective, Points]:
    """The objective, and the starting points in whitened normal scores."""
    scores = _scores_in(margins, _with_given(x, weights, options))
    plain, limits = cut_off(margins.knots, margins, options.total)
    frame = normal_score_frame(scores[: len(x)], weights)
    at = Coordinates(frame.whiten(scores), scores, from_scores(plain, scores))
    spread = spread_scores(lambda x: normal_scores(x.T, margins.ordered).T, margins)
    k0, kept, _, z = _begin(at, weights, 1, spread, options.total, options)
    return Objective(k0, _ToCoordinates(frame, plain, limits[:, None]), kept, options.mesh), z


def _flattened(rows: Points, weights: Weights) -> Callable[[Points], Points]:
    """A map of points back to any plane near which the rows lie, as shares of a whole do."""
    rows = jnp.where(weights[:, None] > 0, rows, 0)
    mean = matmul(weights, rows)[None]
    rows = jnp.sqrt(weights)[:, None] * (rows - mean)
    sd = jnp.sqrt(jnp.sum(rows**2, axis=0, keepdims=True)) + 1e-10
    variances, axes = jnp.linalg.eigh(matmul((rows / sd).T, rows / sd))
    # A variance that is lost in the rounding belongs to an exact constraint.
    variances = jnp.where(variances > 4 * precision().eps * variances[-1], variances, 0)[None]

    def flatten(x: Points) -> Points:
        off = matmul((x - mean) / sd, axes)
        spread = jnp.mean(off**2, axis=0, keepdims=True)
        wide = (variances < THIN**2) & (spread > 2 * variances)
        return x - sd * matmul(jnp.where(wide, off * (1 - jnp.sqrt(variances / spread)), 0), axes.T)

    return flatten


@compiled_hastily
def _values(
    rows: Points, weights: Weights, margins: Margins, maps: _ToCoordinates, z: Points
) -> Points:
    """From whitened normal scores to values, within the sample's range and any plane of it."""
    assert maps.limits is not None
    scores, (low, high) = maps.frame.restore(z), maps.limits
    smooth, ranked = from_scores(margins.knots, scores), ranked_values(margins.ordered, scores)
    x = jnp.where(margins.smooth[None], smooth, ranked).clip(low, high)
    if not 1 < x.shape[1] <= FULL_DIMENSIONS:
        return x
    flatten = _flattened(rows, weights)  # Normal scores bend a plane, and the points miss it.
    return jax.lax.fori_loop(0, PROJECTIONS, lambda _, x: flatten(x).clip(low, high), x)


def fit_sample(x: Numbers, weights: Numbers, options: Options) -> Fit:
    """Points for weighted rows. They move in normal scores, and so stay in each column's range."""
    margins = _margins_of(x, weights)
    objective, z = _begin_on_sample(
        x, weights, margins, _shapes_only(options), effort=effort_for((x, weights))
    )
    fit = _descend(objective, z, options)
    return fit._replace(x=_values(x, weights, margins, objective.maps, fit.x))


# A normal law


@compiled_hastily
def _begin_on_normal(mixing: Array, z: Points, options: Options) -> tuple[_FitObjective, Points]:
    maps, kept = _ToCoordinates(Frame(jnp.zeros(()), mixing, z.shape[1])), options.kept
    amplitudes = FOR_NORMAL if kept is None else BESIDE_KEPT
    k0 = MatchedK0.of_normal(amplitudes.in_dimension(z.shape[1]), z.shape[1])
    z = z if options.init is None else _nudged(z, _repeated(z), options.key)
    kept = None if kept is None else maps(jnp.asarray(kept))
    return Objective(k0, maps, kept, options.mesh), z


def fit_normal(mixing: Numbers, start: Numbers, options: Options) -> Fit:
    """Points z for N(0, I), such that each coordinate of mixing z fits N(0, 1) too."""
    return _descend(*_begin_on_normal(mixing, start, _shapes_only(options)), options)
