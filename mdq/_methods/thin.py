"""Picking n of the given points: Stein thinning and kernel herding."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mdq._defaults import kernels as defaults
from mdq._defaults.clusters import check_modes
from mdq._discrepancy.assembly import enter, ready, zero_mean
from mdq._discrepancy.diagnosis import explain_nan
from mdq._discrepancy.problem import Problem, pose
from mdq._discrepancy.zero_mean import Centred, ZeroMean, root
from mdq._inputs.checks import Array, as_count, as_generator, as_shares, is_traced, namespace, warn
from mdq._inputs.points import first_equal
from mdq._inputs.sharding import gather, scatter
from mdq._methods.result import PointSet, point_set
from mdq._sampling.whitening import subsample
from mdq._solvers.descent import FAILED
from mdq._solvers.driver import run
from mdq._solvers.picking import BLOCK, AmongAll, AmongSome, Picker, Picks, begin_among_all
from mdq._targets.density import Density
from mdq._targets.known import Empirical

# Herding toward the sample itself is exact up to so many rows, and past that uses a subsample.
EXACT_ROWS, REFERENCE_ROWS = 50_000, 16_384


def _toward_itself(problem: Problem, weights: Array) -> Problem:
    x = problem.x
    if len(x) > EXACT_ROWS and weights is None:
        warn(
            f"points has over {EXACT_ROWS:,} rows, so the target and the reported discrepancy are "
            f"those of {REFERENCE_ROWS:,} of them, evenly spread; for all rows, at a cost of N² "
            "kernel values, pass target=mdq.Empirical(points)"
        )
        return problem._replace(target=Empirical(gather(x, subsample(len(x), REFERENCE_ROWS))))
    return problem._replace(target=Empirical(gather(x, np.arange(len(x))), weights))


def _allowed(x: Array, weights: Array, n: int, unique: bool, length: int) -> Array:
    """Which rows may be picked: not padding, of some weight, and with unique, not repeats."""
    xp = namespace(x, weights)
    held = np.ones(len(x), bool) if weights is None else weights > 0
    if not unique:
        return namespace(held).pad(held, (0, length - len(x)))
    first = held & (first_equal(xp.column_stack([x, held])) == xp.arange(len(x)))
    if (distinct := len(x) if is_traced(first) else int(first.sum())) < n:
        raise ValueError(
            f"n is {n} but points has only {distinct} distinct rows; lower n, or drop unique"
        )
    return xp.pad(first, (0, length - len(x)))


_of_own_sample = eqx.filter_jit(Centred.of_own_sample)


@eqx.filter_jit
def _history(k0: ZeroMean, state: Picks) -> tuple[Array, Array]:
    history = root(k0.on_one_device().running(state.chosen))
    history = jnp.where(state.status == FAILED, jnp.nan, history)
    return history, history[-1]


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
    """Pick n of the N given points, each the one that lowers the discrepancy most.

    With a `Density` or `scores` this is Stein thinning, which also discards burn-in and corrects
    bias. With another target it is kernel herding; with neither, herding toward the sample itself,
    which costs N² once (past 50,000 rows, a subsample stands in, with a warning). Picking costs
    O(N n d) time and O(N d) memory. With `kernel` given, it works under `jit` and `vmap`.

    Args:
        points: Shape (N, d) or (N,), a pytree with a leading axis N, or an ArviZ object.
        n: The number of picks.
        target: A `Density`, a bare log-density, any other target, or None.
        scores: ∇ log p at each point, in place of a target.
        weights: Zero or more for each point, as from importance sampling. The picks are equally
            weighted, and a point of weight zero is never picked.
        kernel: The default is fitted to the bulk of the points, and is returned in the result. With
            it, Stein thinning also passes over far outliers, and gives far modes their share of the
            rows.
        unique: Never pick a point twice, nor two equal rows.
        refine: Sweeps that swap each pick for the best candidate. They never raise the objective.
        batch: For huge N, choose each pick among this many random rows.
        regularise: Add the entropic and Laplacian terms of regularised Stein thinning, which
            keep picks away from saddles and light modes. It needs a log-density.
        chains: Whether points and scores have two leading axes, (chains, draws).
        key: A JAX key or a seed for the batches; None is a fixed seed.
        mesh: A `jax.sharding.Mesh`, or a list of devices, over which the points stay sharded.

    Returns:
        The user's own rows, with `indices` counted flat, chain by chain, from 0. `history[i]` is
        the discrepancy of the first i + 1 picks.

    Example:
        >>> draws = np.random.default_rng(0).normal(size=(2000, 2))
        >>> result = mdq.thin(draws, 20, scores=-draws)
        >>> bool((result.points == draws[result.indices]).all())
        True
    """
    problem = pose(points, target, scores, chains=chains, weights=weights)
    n, refine = as_count(n, "n"), as_count(refine, "refine", least=0)
    if regularise and not isinstance(problem.target, Density):
        raise ValueError("regularise needs log p; pass a Density or a log-density as the target")
    if batch is not None and mesh is not None:
        raise ValueError("batch and mesh were both given; a batch needs only one device")
    shares = None if problem.weights is None else as_shares(problem.weights, len(problem.x))
    if own := target is None and scores is None:
        problem = _toward_itself(problem, shares)
    kernel, outskirts = defaults.for_picking(problem) if kernel is None else (kernel, None)
    k0 = zero_mean(problem, kernel, mesh)
    z, local = enter(k0, problem)
    if own and len(z) <= EXACT_ROWS and isinstance(k0, Centred):
        local = _of_own_sample(k0)
    else:
        k0 = ready(k0)

    picker = Picker(k0, outskirts, n, bool(unique), refine > 0, bool(regularise))
    if batch is None:
        unit = BLOCK * (k0.mesh.size if k0.mesh else 1)
        allowed = _allowed(problem.x, shares, n, unique, len(z) + -len(z) % unit)
        candidates, state = begin_among_all(
            picker, *(scatter(a, k0.mesh, unit) for a in (z, local, allowed))
        )
        step = AmongAll(picker, candidates)
    else:
        seed = as_generator(key).integers(2**31, size=())
        arrays = z, local, _allowed(problem.x, shares, n, unique, len(z)), seed
        step = AmongSome(picker, *jax.device_put(arrays), batch=as_count(batch, "batch"))
        state = step.begin()
    state = run(step, state, n * (1 + refine), "thin")

    history, value = _history(k0, state)
    failed = not is_traced(value) and np.isnan(value)
    if failed and batch and unique and np.isfinite(state.chosen.local).all():
        raise ValueError("batch is too small: one held no row that was still free; raise it")
    explain_nan(value, k0, z, local)
    indices = state.indices if is_traced(value) else np.asarray(state.indices)
    weights = np.full(n, 1 / n)
    rows = jax.tree.map(lambda leaf: gather(leaf, indices), problem.rows)
    if not is_traced(value):
        check_modes(k0, problem.x, problem.scores, gather(problem.x, indices), weights)
    return point_set(rows, weights, value, kernel, history, True, indices, problem.labels)
