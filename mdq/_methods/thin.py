"""Picking n of the given points: kernel herding, and Stein thinning."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from mdq._checking.modes import warn_of_modes
from mdq._checking.picks import check_picks, diagnose
from mdq._checking.scores import examine_scores, screen_scores
from mdq._checking.verdict import Evidence
from mdq._fitting.assembly import enter, explain_nan, ready, zero_mean
from mdq._fitting.correcting import MISFIT, as_scores_weight_it, corrected, warn_of_shares
from mdq._fitting.default_kernels import for_herding, for_known, for_scores
from mdq._fitting.framed import Framed
from mdq._fitting.grouped import each_group
from mdq._fitting.landmarks import MANY_PICKS, Pool, pool_of, pool_size, toward_all
from mdq._fitting.objective import Fit
from mdq._fitting.thinning import Picking, Quotas, eligible, own_offsets, pick, running, share_out
from mdq._inputs.checks import PerPoint, PointsLike, Seed, Target, as_shares, require_at_most
from mdq._inputs.devices import on_device_of_input
from mdq._inputs.digits import centred
from mdq._inputs.groups import Groups
from mdq._methods.derivatives import refuse_result
from mdq._methods.groups import joined, read_labelled, refuse_with_groups
from mdq._methods.measure import require_few_rows
from mdq._methods.result import PointSet, point_set, with_reference
from mdq._runtime.control import when
from mdq._runtime.gradients import detach, refuse
from mdq._runtime.hardware import device_count, memory, speed
from mdq._runtime.host import eager_only, is_known_true, to_host
from mdq._runtime.sharding import gather
from mdq._statistics.clusters import pilot_of
from mdq._statistics.rows import systematic
from mdq._statistics.tilting import NEGLIGIBLE
from mdq._targets.density import Density
from mdq._targets.known import Empirical
from mdq._targets.problem import Problem, kernel_for, pose
from mdq._targets.sphere import Sphere
from mdq.core._arguments import Devices, as_count, as_key, as_mesh, outside_any_trace
from mdq.core._arrays import Numbers, namespace
from mdq.core._kernel import KernelLike, as_kernel, parts_of
from mdq.kernels import Energy, Kernel

# Swapping sweeps that follow a default kernel's greedy pass. They halve the error in smooth
# functions; more gain little. Of many picks, one sweep gains all that the pool allows.
SWEEPS = 3
# A pool's squared error is seldom over three times 1 / its rows, which says nothing of the rest.
POOL_LUCK = 3
CHECKING_ROWS = 16_000  # Of a long sample, so many rows check the picks.
SPHERE_DRAWS = 16_384  # On a sphere, thinning is toward so many, whose mean is right to 0.01 sd.
MOST_PICKS, MOST_COLUMNS, MOST_POOLED, MOST_SEARCHED = 50_000, 50_000, 5e7, 1.5e8

_NO_DERIVATIVE = (
    "thin picks rows, so only its points have a derivative, only in the given points, and only "
    "with no target or scores; differentiate reweight or quantise, or use jax.lax.stop_gradient"
)
_CURE = "Drop unique and batch; if values span many decades, thin their logarithms"


class _Found(NamedTuple):
    indices: Numbers
    history: Numbers
    kernel: Kernel
    source: tuple  # What the picks stand for: a known target or None, or rows and their weights.
    draws: Evidence | None = None  # To judge them by.
    run: Evidence | None = None  # The diagnostics of the chains that the draws came from.
    cause: str = ""  # What seems wrong with the scores.


def _rows(problem: Problem, indices: Numbers) -> PyTree:
    return jax.tree.map(lambda leaf: gather(leaf, indices), problem.rows)


def _pick(
    framed: Framed,
    z: Numbers,
    companions: Numbers | None,
    allowed: Numbers,
    picking: Picking,
    quotas: Quotas | None = None,
) -> tuple[Numbers, Numbers]:
    """The picks and their history, or the reason why there are none."""
    n = picking.n
    if picking.unique and is_known_true((distinct := allowed.sum()) < n):
        raise ValueError(
            f"n is {n} but points has only {distinct} distinct rows; lower n, or drop unique"
        )
    indices, history = pick(framed, z, companions, allowed, picking, quotas)
    starved = "batch is too small: one held no row that was still free; raise it"
    explain_nan(history, framed, z, companions, otherwise=starved if picking.batch else "")
    return indices, history


@eager_only
def _warn_of_ksd(problem: Problem, shares: Numbers, indices: Numbers) -> None:
    """Warn of what KSD cannot see in the picks, and of scores that it cannot use."""
    equal = np.full(len(indices), 1 / len(indices))
    warn_of_modes(problem.target, problem.x, problem.scores, gather(problem.x, indices), equal)
    if not isinstance(problem.target, Sphere):
        screen_scores(problem, shares)


def _toward_target(
    problem: Problem, shares: Numbers, kernel: Kernel | None, picking: Picking
) -> _Found:
    """The textbook rule: Stein thinning, or herding toward a known target."""
    draws, target = None, problem.target
    if kernel is None:
        kernel, picking = for_known(target), picking.with_sweeps(SWEEPS)
        draws = Evidence(target.points, target.weights) if isinstance(target, Empirical) else None
    framed = ready(zero_mean(problem, kernel, picking.mesh))
    indices, history = _pick(
        framed, *enter(framed, problem), eligible(problem.x, shares, picking), picking
    )
    if problem.is_stein:
        _warn_of_ksd(problem, shares, indices)
    return _Found(indices, history, kernel, (problem.known_target,), draws)


def _herd(
    problem: Problem,
    pool: Pool,
    kernel: Kernel,
    picking: Picking,
    quotas: Quotas | None = None,
    stands_for_all: Numbers | bool = True,
) -> tuple[Numbers, Numbers]:
    """Picks among a pool's rows, toward the sample that it stands for, or else toward itself."""
    pooled = Problem(Empirical(pool.x, pool.weights), problem.space, x=pool.x)
    framed = zero_mean(pooled, kernel, picking.mesh)
    z, weights, remaining = enter(framed, pooled)[0], framed.target.weights, np.zeros(())
    if (shares := pool.of_all) is not None:
        mend = partial(toward_all, framed, problem.x, shares, z, pool.weights, picking.n)
        weights, remaining = when(stands_for_all, lambda _: mend(), (pool.weights, remaining))
    indices, history = _pick(
        framed, z, own_offsets(framed, z, weights), pool.allowed, picking, quotas
    )
    return indices, (history**2 + remaining) ** 0.5


def _toward_itself(
    problem: Problem, shares: Numbers, kernel: Kernel | None, picking: Picking
) -> _Found:
    """Herding toward the weighted rows themselves."""
    pool, draws, run = pool_of(problem.x, shares, picking), None, None
    if kernel is None:
        kernel = for_herding(pool.x, pool.weights)
        picking = picking.with_sweeps(SWEEPS if picking.n <= MANY_PICKS else 1)
        draws, run = Evidence(pool.x, pool.weights), diagnose(problem, shares)
        if pool.of_all is not None:  # The picks stand for all rows, so others than the pool judge.
            draws = Evidence(gather(problem.x, systematic(shares, CHECKING_ROWS)))
    indices, history = _herd(problem, pool, kernel, picking)
    source = _rows(problem, pool.rows), pool.weights
    return _Found(gather(pool.rows, indices), history, kernel, source, draws, run)


def _toward_tilted(
    problem: Problem, shares: Numbers, kernel: Kernel | None, picking: Picking
) -> _Found:
    """Herding toward the rows as their scores weight them, measured by KSD."""
    pool, n = pool_of(problem.x, shares, picking), picking.n
    scores, (x, origin) = problem.scores_at(pool.rows, pool.x), centred(pool.x)
    pilot = pilot_of(x, scores, pool.weights)
    needed = n if pool.of_all is None else min(n, NEGLIGIBLE * len(x) / POOL_LUCK)
    drawn = not problem.record.placed
    test, cause = examine_scores(pool.x, scores, pool.weights, problem.flat_names, edges=drawn)
    tilted = corrected(x, scores, pool.weights, pilot, needed, test)
    pool = pool._replace(weights=tilted.weights)
    quotas = jax.device_get(share_out(tilted.modes, tilted.weights, n))

    kernel = for_scores(pilot, origin)
    framed = zero_mean(problem._replace(x=pool.x, scores=scores), kernel, picking.mesh)
    z, companions = framed.frame.whiten(pool.x), framed.frame.whiten_scores(scores)
    if picking.regularise:
        indices, history = _pick(framed, z, companions, pool.allowed, picking, quotas)
    else:
        # Herding's sweeps need not lower KSD, so those that the user adds count only if they do.
        energy, tries = for_herding(pool.x, pool.weights, tilted.modes), []
        for sweeps in range(SWEEPS, SWEEPS + picking.sweeps + 1):
            longer = picking._replace(sweeps=sweeps)
            rows, fit = _herd(problem, pool, energy, longer, quotas, ~tilted.changed)
            history = running(framed, gather(z, rows), gather(companions, rows))
            tries.append((rows, history + 0 * fit))
        indices, history = map(namespace(tries).stack, zip(*tries, strict=True))
        indices, history = (each[history[:, -1].argmin()] for each in (indices, history))
        explain_nan(history, framed, z, companions)
    warn_of_shares(tilted.modes, tilted.weights)

    # Of a long run, a row counts as burn-in if the next one in the pool does.
    size, xp = pool_size(len(shares), n), namespace(pool.rows)
    nearest = xp.searchsorted(pool.rows[:size], np.arange(len(shares))).clip(0, size - 1)
    run = diagnose(problem, shares, gather(tilted.weights > 0, nearest))
    draws = Evidence(pool.x, pool.weights, faults={MISFIT: tilted.misfit > 1} | test.faults)
    source = _rows(problem, pool.rows), pool.weights
    return _Found(gather(pool.rows, indices), history, kernel, source, draws, run, cause)


def _toward_tempered(
    problem: Problem, shares: Numbers, kernel: Kernel | None, picking: Picking
) -> _Found:
    """On a sphere, herding toward draws of the target that keep its modes' shares; then KSD."""
    kernel = for_known(problem.target)
    with outside_any_trace():
        draws = Empirical(problem.target.sample(SPHERE_DRAWS, np.random.default_rng(0)))
    picking = picking.with_sweeps(SWEEPS)
    indices = _toward_target(problem._replace(target=draws), shares, Energy(), picking).indices
    x, framed = gather(problem.x, indices), zero_mean(problem, kernel)
    warn_of_modes(problem.target, problem.x, None, x, np.full(picking.n, 1 / picking.n))
    history = running(framed, x, framed.companions(x))
    return _Found(indices, history, kernel, (draws,))


def _thin_groups(
    given: Problem, groups: Groups, kernel: KernelLike | None, picking: Picking
) -> PointSet:
    """Each group's rows, thinned toward themselves."""
    problem, fixed = detach((given, kernel))
    whole = Empirical.of_flat(problem.x, as_shares(problem.weights, len(problem.x)))
    if kernel is not None:  # It measures the picks against all rows.
        require_few_rows(
            "thin",
            (0, problem.x.shape[1]),
            whole,
            picking.mesh,
            pairs=not as_kernel(kernel).is_near_linear(),
        )
    fits, indices = [], []
    for group in each_group(whole, groups, picking.n):
        x, weights = group.sample.points, group.sample.weights
        own = Problem(None, whole.space, x, x).declared(ordered=False)
        asked, chosen = picking._replace(n=group.n), fixed
        if fixed is None and group.kernel is not None:
            asked, chosen = asked.with_sweeps(SWEEPS), group.kernel
        try:
            picks, history, *_ = _toward_itself(own, weights, chosen, asked)
        except ValueError as error:
            raise ValueError(f"in the group {group.label!r}, {error}") from error
        indices.append(gather(group.rows, picks))
        equal = np.full(group.n, 1 / group.n)
        fits.append((group, Fit(gather(x, picks), equal, history, True)))
    indices = namespace(indices).concatenate(indices)
    whole = whole.replace(_layout=problem.space.layout, labels=problem.labels)
    result = joined(problem._replace(target=whole), fits, fixed, problem.record, picking.mesh)
    result = refuse_result(result, (given, kernel), "thin with by")
    return dataclasses.replace(
        result, points=_rows(given, indices), indices=jax.device_put(indices)
    )


def _require_size(problem: Problem, picking: Picking, pooled: bool) -> None:
    (rows, d), fewer = problem.x.shape, "pass only the columns that matter"
    most = MOST_PICKS * speed(picking.mesh) ** 0.5
    require_at_most("thin", "n", picking.n, most, "take random rows, which do nearly as well")
    require_at_most("thin", "the number of columns", d, MOST_COLUMNS, fewer)
    if pooled:
        size, way_out = pool_size(rows, picking.n) * d, f"{fewer}, or every kth row"
        most = MOST_POOLED * memory() * device_count(picking.mesh)  # The devices share these rows.
        require_at_most("thin", "columns × rows to pick from", size, most, way_out)
    elif picking.batch is None and picking.mesh is None:
        most = MOST_SEARCHED * memory()
        require_at_most("thin", "columns × rows", rows * d, most, "pass batch or mesh")


@on_device_of_input
def thin(
    points: PointsLike,
    n: int,
    target: Target = None,
    *,
    scores: PerPoint = None,
    weights: PerPoint = None,
    by: PerPoint | str = None,
    kernel: KernelLike | None = None,
    unique: bool = False,
    refine: int = 0,
    batch: int | None = None,
    regularise: bool = False,
    chains: bool = False,
    ordered: bool = True,
    key: Seed | None = None,
    mesh: Devices | None = None,
) -> PointSet:
    """Pick n of the N given points that stand best for them all, or for a target.

    With no target or scores, the picks are herded toward all the rows, in time that grows in step
    with N. With a `Density` or `scores`, the rows are first weighted to remove burn-in and bias;
    given a `kernel` too, this is textbook Stein thinning, in which each pick is the row that lowers
    KSD most. With any other target it is kernel herding. Picking costs O(N n d) time and O(N d)
    memory at most. It works under `jit` and `vmap`.

    Args:
        points: Shape (N, d) or (N,), a pytree with a leading axis N, a table or a result.
        n: The number of picks.
        target: A `Density`, a bare log-density, any other target, or None. A k₀ from `mdq.core`
            stands for the target and the kernel.
        scores: ∇ log p at each point, in place of a target. With neither, the scores that
            `read_draws` found are used.
        weights: One for each point, as from importance sampling or `reweight`; the default is the
            points' own. A point of weight zero is never picked. The textbook rules look at the
            target alone, and use no more of them.
        by: A label for each point, or the name of the column that holds them. Each group then gets
            its share of the picks, and at least one; they stand for its own rows, and their
            weights add up to its mass. It goes with no target or scores.
        kernel: The default is fitted to the bulk of the points, and is returned in the result.
        unique: Never pick a point twice, nor two equal rows.
        refine: Sweeps that swap each pick for the best candidate, beyond those that come with
            the default kernel. They never raise the objective.
        batch: For huge N, choose each pick among this many random rows.
        regularise: Add the entropic and Laplacian terms of regularised Stein thinning, which
            keep picks away from saddles and light modes. It needs a log-density.
        chains: Whether points, scores and weights have two leading axes, (chains, draws).
        ordered: False says that the rows are a table and no chain, so their order is not judged.
        key: A JAX key or a seed for the batches; None is a fixed seed.
        mesh: A `jax.sharding.Mesh`, or a list of devices, over which the points stay sharded.

    Returns:
        The user's own rows, equally weighted, with `indices` counted flat, chain by chain, from 0.
        `history[i]` is the discrepancy of the first i + 1 picks; toward over 50,000 rows it is an
        estimate, good to a few per cent. With the default kernel, `check` compares the picks with
        the draws, and says whether their chains have mixed. With `by`, the picks come group by
        group, `groups` labels them, and `history` holds only their discrepancy.

    Example:
        >>> draws = np.random.default_rng(0).normal(size=(2000, 2))
        >>> result = mdq.thin(draws, 20, scores=-draws)
        >>> bool((result.points == draws[result.indices]).all()), result.check.ok
        (True, True)
    """
    kernel, target = kernel_for(target, kernel), as_scores_weight_it(target)
    smooth = kernel is None or all(k.is_differentiable() for k in parts_of(as_kernel(kernel)))
    groups = None
    if by is not None:
        refuse_with_groups(target=target, scores=scores)
        (points, groups), smooth = read_labelled(points, by, "points", chains=chains), False
    given = pose(
        points, target, scores, chains=chains, weights=weights, own_scores=smooth, takes_k0=True
    ).declared(ordered=ordered)
    n, refine = as_count(n, "n"), as_count(refine, "refine", least=0)
    if regularise and not isinstance(given.target, Density):
        raise ValueError("regularise needs log p; pass a Density or a log-density as the target")
    if batch is not None and mesh is not None:
        raise ValueError("batch and mesh were both given; a batch needs only one device")
    batch = None if batch is None else as_count(batch, "batch")
    picking = Picking(n, bool(unique), refine, batch, as_key(key), bool(regularise), as_mesh(mesh))

    if given.is_stein:
        default = _toward_tempered if isinstance(given.target, Sphere) else _toward_tilted
        method = default if kernel is None else _toward_target
    else:
        method = _toward_itself if target is None else _toward_target
    _require_size(given, picking, method in (_toward_itself, _toward_tilted))
    if groups is not None:
        return _thin_groups(given, groups, kernel, picking)
    inputs = given, kernel
    problem, fixed = detach(inputs)
    found = method(problem, as_shares(problem.weights, len(problem.x)), fixed, picking)

    indices, history = found.indices, found.history
    rows, equal = _rows(given, indices), np.full(n, 1 / n)
    # Rows that stand for the sample move with it. Nothing else follows a change of the inputs.
    itself = method is _toward_itself
    rows = refuse(rows, given.weights if itself else inputs, _NO_DERIVATIVE, alone=itself)
    history, used = refuse((history, found.kernel), inputs, _NO_DERIVATIVE, quiet=True)
    result = point_set(rows, equal, history[-1], used, history, True, indices, problem.labels)
    worth = None if found.run is None or found.run.ess is None else to_host(found.run.ess).min()
    result = with_reference(result, *found.source, ess=worth)
    if found.draws is None:
        return result
    picks = gather(problem.x, indices) + 0 * to_host(found.history)[-1]  # A failure is NaN.
    check = check_picks(problem, picks, np.ones(n), found.draws, found.run, _CURE, found.cause)
    return dataclasses.replace(result, check=check)
