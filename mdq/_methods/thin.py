"""Picking n of the given points: kernel herding, and Stein thinning."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from mdq._defaults import kernels as defaults
from mdq._defaults import thinning as fitted
from mdq._defaults.clusters import check_modes
from mdq._defaults.directions import REFERENCE_DRAWS
from mdq._defaults.herding import Witnesses, check_picks, for_herding
from mdq._defaults.mending import mend
from mdq._discrepancy.assembly import enter, ready, zero_mean
from mdq._discrepancy.diagnosis import explain_nan
from mdq._discrepancy.problem import Problem, pose
from mdq._discrepancy.zero_mean import Features
from mdq._inputs.checks import as_count, as_generator, as_shares, require_concrete, warn
from mdq._inputs.sharding import gather
from mdq._methods.result import PointSet, point_set
from mdq._pairwise.arrays import Numbers, is_traced
from mdq._solvers.search import Quotas, Search, eligible, own_means, pick, running, share_out
from mdq._solvers.summary import Pool, pool_of, toward_all
from mdq._targets.density import Density, scores_of
from mdq._targets.known import Empirical
from mdq._targets.sphere import Sphere
from mdq.kernels import Energy, Kernel

_NO_DEFAULTS = "defaults cannot be chosen under jit or vmap; pass kernel"


class _Found(NamedTuple):
    indices: Numbers
    history: Numbers
    kernel: Kernel
    draws: Witnesses | None = None


def _toward_target(problem: Problem, shares: Numbers, kernel: Any, search: Search) -> _Found:
    """The textbook rule: Stein thinning, or herding toward a known target."""
    draws, target = None, problem.target
    if kernel is None:
        kernel, search = defaults.for_picking(problem), search.with_sweeps(fitted.SWEEPS)
        if isinstance(target, Empirical) and not is_traced(problem.x):
            draws = Witnesses(target.points, target.weights)
    k0 = ready(zero_mean(problem, kernel, search.mesh))
    indices, history = pick(k0, *enter(k0, problem), eligible(problem.x, shares, search), search)
    if not is_traced(history):
        equal = np.full(search.n, 1 / search.n)
        check_modes(k0, problem.x, problem.scores, gather(problem.x, indices), equal)
    return _Found(indices, history, kernel, draws)


def _herd(
    problem: Problem, pool: Pool, kernel: Any, search: Search, quotas: Quotas | None = None
) -> tuple[Numbers, Numbers]:
    """Picks among a pool's rows, toward the sample that it stands for."""
    pooled = Problem(Empirical(pool.x, pool.weights), problem.space, x=pool.x)
    k0 = zero_mean(pooled, kernel, search.mesh)
    z, _ = enter(k0, pooled)
    if pool.of_all is not None:
        weights = toward_all(k0, problem.x, pool.of_all, z, pool.weights)
        k0 = dataclasses.replace(k0, target=k0.target.replace(weights=weights))
    return pick(k0, z, own_means(k0), pool.allowed, search, quotas)


def _toward_itself(problem: Problem, shares: Numbers, kernel: Any, search: Search) -> _Found:
    """Herding toward the weighted rows themselves."""
    pool, draws = pool_of(problem.x, shares, search), None
    if kernel is None:
        require_concrete(_NO_DEFAULTS, problem.x, shares)
        kernel, search = for_herding(pool, None), search.with_sweeps(fitted.SWEEPS)
        draws = Witnesses(problem.x, shares)
    indices, history = _herd(problem, pool, kernel, search)
    return _Found(gather(pool.rows, indices), history, kernel, draws)


def _scores_in(pool: Pool, problem: Problem) -> np.ndarray:
    given = problem.scores
    scores = scores_of(problem.target, pool.x) if given is None else gather(given, pool.rows)
    require_concrete(_NO_DEFAULTS, scores)
    if not (good := np.isfinite(scores).all(axis=1)).all():
        raise ValueError(
            "points: the log-density or its gradient is not finite at row "
            f"{pool.rows[good.argmin()]}; drop that row, or give the Density its bounds"
        )
    return np.asarray(scores, float)


def _toward_mended(problem: Problem, shares: Numbers, kernel: Any, search: Search) -> _Found:
    """Herding toward the rows as their scores mend them, measured by KSD."""
    require_concrete(_NO_DEFAULTS, problem.x, shares)
    pool = pool_of(problem.x, shares, search)
    scores = _scores_in(pool, problem)
    mended = mend(pool, scores, search.n)
    if mended.changed:
        pool = pool._replace(weights=mended.shares, of_all=None)
    quotas = share_out(mended.modes, mended.shares, search.n)
    scored = problem._replace(x=pool.x, scores=scores)
    kernel = defaults.for_picking(scored)
    k0 = zero_mean(scored, kernel, search.mesh)
    z, local = k0.frame.whiten(pool.x), k0.frame.whiten_scores(scores)
    if search.regularise:
        indices, history = pick(k0, z, local, pool.allowed, search, quotas)
    else:
        # Herding's sweeps need not lower KSD, so those that the user adds count only if they do.
        energy, tries = for_herding(pool, mended.modes), []
        for sweeps in range(fitted.SWEEPS, fitted.SWEEPS + search.sweeps + 1):
            rows = _herd(problem, pool, energy, search._replace(sweeps=sweeps), quotas)[0]
            tries.append((rows, running(k0, Features(z[rows].T, local[rows].T))))
        indices, history = tries[np.argmin([history[-1] for _, history in tries])]
        explain_nan(history, k0, z, local)
    if len(counts := np.bincount(quotas.turns, minlength=mended.modes.max() + 1)) > 1:
        warn(
            f"the target has {len(counts)} separate modes, and scores cannot show their shares, "
            f"so each keeps its share of the draws ({', '.join(map(str, -np.sort(-counts)))} "
            "picks). If the chains crossed often between the modes, that is right, and thinning by "
            "MMD, with no scores or log-density, gives no warning; if not, treat each on its own"
        )
    draws = (pool.x, pool.weights) if mended.changed else (problem.x, shares)
    return _Found(pool.rows[indices], history, kernel, Witnesses(*draws, mended.faults))


def _toward_tempered(problem: Problem, shares: Numbers, kernel: Any, search: Search) -> _Found:
    """On a sphere, herding toward draws of the target that keep its modes' shares; then KSD."""
    require_concrete(_NO_DEFAULTS, problem.x, shares, problem.target)
    draws = Empirical(problem.target.sample(REFERENCE_DRAWS, np.random.default_rng(0)))
    search = search.with_sweeps(fitted.SWEEPS)
    indices = _toward_target(problem._replace(target=draws), shares, Energy(), search).indices
    x, kernel = gather(problem.x, indices), defaults.for_picking(problem)
    k0 = zero_mean(problem, kernel)
    check_modes(k0, problem.x, None, x, np.full(search.n, 1 / search.n))
    return _Found(
        indices, running(k0, Features._make([x.T, scores_of(problem.target, x).T])), kernel
    )


def _names(problem: Problem) -> list[str]:
    names, d = problem.names, problem.x.shape[1]
    return names if len(names) == d else [f"coordinate {j}" for j in range(d)]


def thin(
    points: Any,
    n: int,
    target: Any = None,
    *,
    scores: Any = None,
    weights: Any = None,
    kernel: Any = None,
    unique: bool = False,
    refine: int = 0,
    batch: int | None = None,
    regularise: bool = False,
    chains: bool = False,
    key: Any = None,
    mesh: Any = None,
) -> PointSet:
    """Pick n of the N given points that stand best for them all, or for a target.

    With no target or scores, the picks are herded toward all the rows, in time that grows in step
    with N. With a `Density` or `scores`, the rows are first weighted to remove burn-in and bias;
    given a `kernel` too, this is textbook Stein thinning, in which each pick is the row that lowers
    KSD most. With any other target it is kernel herding. Picking costs O(N n d) time and O(N d)
    memory at most. With `kernel` given, it works under `jit` and `vmap`.

    Args:
        points: Shape (N, d) or (N,), a pytree with a leading axis N, or an ArviZ object.
        n: The number of picks.
        target: A `Density`, a bare log-density, any other target, or None.
        scores: ∇ log p at each point, in place of a target.
        weights: Zero or more for each point, as from importance sampling. A point of weight zero
            is never picked. The textbook rules look at the target alone, and use no more of them.
        kernel: The default is fitted to the bulk of the points, and is returned in the result.
        unique: Never pick a point twice, nor two equal rows.
        refine: Sweeps that swap each pick for the best candidate, beyond the three that come with
            the default kernel. They never raise the objective.
        batch: For huge N, choose each pick among this many random rows.
        regularise: Add the entropic and Laplacian terms of regularised Stein thinning, which
            keep picks away from saddles and light modes. It needs a log-density.
        chains: Whether points, scores and weights have two leading axes, (chains, draws).
        key: A JAX key or a seed for the batches; None is a fixed seed.
        mesh: A `jax.sharding.Mesh`, or a list of devices, over which the points stay sharded.

    Returns:
        The user's own rows, equally weighted, with `indices` counted flat, chain by chain, from 0.
        `history[i]` is the discrepancy of the first i + 1 picks; toward over 50,000 rows it is an
        estimate, good to a few per cent. With the default kernel, `check` compares the picks with
        the draws.

    Example:
        >>> draws = np.random.default_rng(0).normal(size=(2000, 2))
        >>> result = mdq.thin(draws, 20, scores=-draws)
        >>> bool((result.points == draws[result.indices]).all()), result.check.ok
        (True, True)
    """
    problem = pose(points, target, scores, chains=chains, weights=weights)
    n, refine = as_count(n, "n"), as_count(refine, "refine", least=0)
    if regularise and not isinstance(problem.target, Density):
        raise ValueError("regularise needs log p; pass a Density or a log-density as the target")
    if batch is not None and mesh is not None:
        raise ValueError("batch and mesh were both given; a batch needs only one device")
    batch = None if batch is None else as_count(batch, "batch")
    seed = int(as_generator(key).integers(2**31)) if batch else 0
    search = Search(n, bool(unique), refine, batch, seed, bool(regularise), mesh)
    shares = as_shares(problem.weights, len(problem.x))

    if problem.is_stein:
        default = _toward_tempered if isinstance(problem.target, Sphere) else _toward_mended
        method = default if kernel is None else _toward_target
    else:
        method = _toward_itself if target is None else _toward_target
    indices, history, kernel, draws = method(problem, shares, kernel, search)

    rows = jax.tree.map(lambda leaf: gather(leaf, indices), problem.rows)
    result = point_set(
        rows, np.full(n, 1 / n), history[-1], kernel, history, True, indices, problem.labels
    )
    if draws is None:
        return result
    check, faults = check_picks(np.asarray(gather(problem.x, indices)), draws, _names(problem))
    if faults:
        warn(
            f"the points failed their check: {faults}. Pass more draws, which cover the target, or "
            "drop unique and batch; if values span many decades, thin their logarithms"
        )
    return dataclasses.replace(result, check=check)
