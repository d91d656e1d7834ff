"""The door: from a user's points, target and scores to flat, checked arrays."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from mdq._inputs.checks import PointsLike, Target, as_weights
from mdq._inputs.companions import read_scores, read_weights
from mdq._inputs.containers import (
    Given,
    doubt_order,
    is_list_of_chains,
    is_result,
    own_weights,
    read_model_points,
    read_points,
)
from mdq._inputs.names import Labels, unlabelled
from mdq._inputs.points import as_arrays, flatten
from mdq._inputs.record import Record, RowNumbers, equal_chains, repeat_counts
from mdq._inputs.shares import without_signs
from mdq._inputs.space import Space
from mdq._runtime.host import for_each_row, in_float64, to_host
from mdq._runtime.sharding import gather
from mdq._targets.density import Density, is_costly, scores_of
from mdq._targets.embeddings import is_registered
from mdq._targets.freezing import FlatK0, freeze_target
from mdq._targets.known import Empirical, Known, Normal, is_made_of
from mdq._targets.marginals import as_marginals
from mdq._targets.sphere import Sphere
from mdq.core._arguments import as_finite, unless
from mdq.core._arrays import Numbers
from mdq.core._kernel import Kernel, KernelLike, ZeroMeanKernel

BAD_SCORE = (
    "{}: the log-density or its gradient is not finite at row {}; drop that row, or give the "
    "Density its bounds"
)
_UNWEIGHTED = object()


class Problem(NamedTuple):
    """A target, or scores, and perhaps points: as the user's rows, and as flat coordinates x.

    Attributes:
        weights: One for each row: those passed, or else the container's own, or else None.
        record: What else came with the rows. By default they are one chain.
        labels: What the user called the coordinates, where the form of a point does not show it.
    """

    target: PyTree
    space: Space
    rows: PyTree = None
    x: Numbers = None  # pyright: ignore  # None only where init is, until a start is chosen.
    scores: Numbers | None = None
    weights: Numbers | None = None
    record: Record = Record()
    labels: Labels = ()

    @property
    def sequence(self) -> RowNumbers:
        """Every row once, chain by chain and in draw order."""
        return self.record.chains(len(self.x))[0]

    @property
    def lengths(self) -> Int[np.ndarray, " chains"]:
        """How many rows of the sequence each chain has."""
        return self.record.chains(len(self.x))[1]

    @property
    def order(self) -> Int[np.ndarray, "chains steps"]:
        """The rows as chains of one length, for diagnostics. Repeat counts are written out."""
        return equal_chains(*self.record.chains(len(self.x)), self._counts)

    @property
    def order_weights(self) -> Numbers | None:
        """The weights of x[order], unless there are none or the order has written them out."""
        if self.weights is None or self._counts is not None:
            return None
        return self.weights[self.order]

    @property
    def _counts(self) -> RowNumbers | None:
        return (
            None if self.weights is None else repeat_counts(as_weights(self.weights, len(self.x)))
        )

    def declared(self, *, ordered: bool) -> "Problem":
        """The same rows, as a table with no order if the user says so."""
        return self._replace(record=self.record._replace(ordered=bool(ordered)))

    def in_draw_order(self) -> "Problem":
        """The same rows, in their sequence."""
        if not self.record.labels:
            return self
        sequence, record = self.record.sorted(len(self.x))
        weights = None if self.weights is None else as_weights(self.weights, len(self.x))
        rows, x, scores, weights = jax.tree.map(
            lambda leaf: leaf[sequence], (self.rows, self.x, self.scores, weights)
        )
        return self._replace(rows=rows, x=x, scores=scores, weights=weights, record=record)

    @property
    def is_stein(self) -> bool:
        if isinstance(self.target, Sphere):
            return self.target.logdensity is not None
        return self.scores is not None or isinstance(self.target, Density)

    @property
    def names(self) -> list[str]:
        """The space's, or else those that the points came with."""
        return dataclasses.replace(self.space, labels=self.space.labels or self.labels).names

    def flat_names(self) -> list[str]:
        """A name for each column of x."""
        names, d = self.names, self.x.shape[1]
        return names if len(names) == d else [f"coordinate {j}" for j in range(d)]

    @property
    def known_target(self) -> Known | None:
        """The target, if it is measured by MMD and can be sampled."""
        return self.target if isinstance(self.target, Known) and not self.is_stein else None

    def scores_at(self, rows: Numbers, x: Numbers) -> Numbers:
        """The scores of some rows, which are x."""
        if self.scores is not None:
            return gather(self.scores, rows)
        return finite_scores(padded_scores(self.target, x), rows)


def padded_scores(target: PyTree, x: Numbers) -> Numbers:
    """`scores_of`. Rows on the host are scored by a program that serves several numbers of them."""
    return for_each_row(partial(scores_of, target), x, pad=not is_costly(target))


def finite_scores(scores: Numbers, rows: Numbers) -> Numbers:
    """The scores of these rows of the user's points, unless one is not finite."""
    scores = to_host(scores, float)
    good = (abs(scores) < np.inf).all(axis=1)
    return unless(~good.all(), scores, lambda: BAD_SCORE.format("points", rows[good.argmin()]))


def as_any_target(target: PyTree) -> PyTree:
    """A target, from a target or a sample. Functions and None are left as they are."""
    if target is None or isinstance(target, Density | Known) or is_registered(target):
        return target
    if as_marginals(target) is not None:
        raise TypeError("target: Marginals work only with quantise, mmd, check and summarise")
    if is_result(target):
        labels = Space.of_rows(target.points, target.labels).labels
        return Empirical(target).replace(labels=labels)
    return target if callable(target) else Empirical(target)


def with_record(target: PyTree) -> tuple[PyTree, Record | None]:
    """A bare sample as an Empirical, with what came with its rows; anything else as it is."""
    if is_result(target):
        return target, Record(check=target.check)
    made = isinstance(target, Density | Known) or is_registered(target)
    if target is None or made or callable(target) or as_marginals(target) is not None:
        return target, None
    given = read_points(target, "the target's points")
    return Empirical(given), given.record


def pose(
    points: PyTree,
    target: PyTree,
    scores: PyTree = None,
    *,
    chains: bool = False,
    name: str = "points",
    weights: PyTree = _UNWEIGHTED,
    signed: bool = False,
    needs_order: bool = False,
    own_scores: bool = False,
    like: Space | None = None,
    takes_k0: bool = False,
) -> Problem:
    """Check and flatten what the user gave. Only `init` may be None.

    A verb that can use weights passes the user's, or None; unless it takes them signed, negative
    ones are converted. One that depends on the order of the rows says so, as does one that would
    take the scores that the points hold for want of others.
    With no target, the coordinates may be matched with those of another sample's space, `like`.
    The target's functions are frozen as they are now.
    """
    if isinstance(points, Kernel):
        raise TypeError(f"{name} is a kernel; pass the points first, and a k0 as the target")
    if isinstance(target, Kernel):
        _require_k0(target, points, scores, takes_k0)
    if target is not None and scores is not None:
        raise ValueError("target and scores were both given; pass one of them")
    target = as_any_target(target)
    if points is None and name == "init":
        if not isinstance(target, Density | Known):
            raise TypeError(
                "target does not show the shape of a point; pass mdq.Density(logdensity, position),"
                " another mdq target, or starting points as init"
            )
        return Problem(freeze_target(target), target.space, labels=target.space.labels)
    bare = callable(target) and not isinstance(target, Known | Kernel) and not is_registered(target)
    if bare and not chains:
        target = _density_of_list(target, points, name) or target
    if isinstance(target, Density):
        given, problem = _pose_for_density(points, target, name)
    else:
        given, problem = _pose_freely(points, target, scores, chains, name, like)
        if own_scores and target is None and scores is None and given.record.scores is not None:
            problem = problem._replace(scores=as_finite(given.record.scores, "scores"))
        if bare:
            space = Space(problem.space.layout.unflatten(problem.x[0]), labels=problem.labels)
            problem = problem._replace(target=Density(target, space))  # pyright: ignore
            problem = _encoded(problem, space.layout.unflatten(problem.x), name)
        elif isinstance(target, ZeroMeanKernel) and not isinstance(target, FlatK0):
            rows = unlabelled(given.rows)
            problem = problem._replace(target=FlatK0.of(target, rows, moving=name != "points"))
    problem = problem._replace(target=freeze_target(problem.target))

    if needs_order:
        doubt_order(given, name)
    if weights is None:
        weights = own_weights(given, name)
    elif weights is not _UNWEIGHTED:
        weights = read_weights(weights, given)
    else:
        weights = None
    weights = weights if signed else without_signs(problem.x, weights)
    return problem._replace(weights=weights, record=given.record)


def pose_start(target: Target, init: PointsLike, example: PointsLike) -> Problem:
    """With no init, a bare log-density takes the form of its points from an example of them."""
    bare = callable(target) and not isinstance(target, Density | Known | Kernel)
    if bare and init is None and example is not None:
        target = pose(example, target, name="draws").target
    return pose(init, target, name="init", takes_k0=True)


def pose_draws(draws: PyTree, space: Space, name: str = "draws") -> Problem:
    """A run's draws of the coordinates of a free space, in draw order. The run may hold more."""
    space = dataclasses.replace(space, named=isinstance(space.position, Mapping))
    given, rows = read_model_points(draws, name, space)
    doubt_order(given, name)
    x = flatten(rows, name)
    weights = without_signs(x, own_weights(given, name))
    problem = Problem(None, space, unlabelled(rows), x, None, weights, given.record, space.labels)
    return problem.in_draw_order()


def _require_k0(kernel: Kernel, points: PyTree, scores: PyTree, taken: bool) -> None:
    """Refuse a kernel as the target, unless it is a k₀ that can be used as it is."""
    if not isinstance(kernel, ZeroMeanKernel):
        raise TypeError(
            f"target is a {type(kernel).__name__}, a kernel that knows no target; pass it as "
            "kernel=, or make a k0 with mdq.core.stein or mdq.core.centred"
        )
    if not taken:
        raise TypeError(
            "target is a k0, which only quantise, thin, reweight and greedy take; measure with "
            "mdq.core.squared_discrepancy(k0, points)"
        )
    if points is None:
        raise TypeError(
            "a k0 has no draws of its own; pass init to quantise, or candidates to greedy"
        )
    if scores is not None:
        raise ValueError("a k0 takes no scores=; for stored scores, pass (x, scores) as the points")


def kernel_for(target: Target, kernel: KernelLike | None) -> KernelLike | None:
    """The user's kernel. A k₀ stands for both the target and the kernel."""
    if isinstance(kernel, ZeroMeanKernel) and (target is None or isinstance(target, Kernel)):
        raise ValueError("kernel is already a k0; pass it as the target, and leave kernel out")
    if not isinstance(target, ZeroMeanKernel):
        return kernel
    if kernel is not None:
        raise ValueError("target is a k0, which holds its own kernel; leave kernel out")
    return target


def _pose_for_density(points: PyTree, target: Density, name: str) -> tuple[Given, Problem]:
    given, coordinates = read_model_points(points, name, space := target.space)
    problem = Problem(target, space, given.rows, labels=space.labels or given.labels)
    return given, _encoded(problem, coordinates, name)


def _encoded(problem: Problem, coordinates: PyTree, name: str) -> Problem:
    """With a Density's unconstrained x. Points that float32 would blur are scored in float64."""
    space = problem.target.space
    if not space.blurs(coordinates, name):
        return problem._replace(x=space.encode(coordinates, name))
    with in_float64(problem.target) as (target,):
        x = target.space.encode(coordinates, name)
        scores = scores_of(freeze_target(target), x) if name == "points" else None
    return problem._replace(x=x, scores=to_host(scores))


def _pose_freely(
    points: PyTree, target: PyTree, scores: PyTree, chains: bool, name: str, like: Space | None
) -> tuple[Given, Problem]:
    theirs = target.space if isinstance(target, Known | FlatK0) else like
    given = read_points(
        points, name, chains=chains, size=theirs.layout.size if theirs and not like else 0
    )
    x, rows, space = flatten(given.rows, name), unlabelled(given.rows), Space.of_rows(given.rows)
    if theirs and (order := theirs.order_of(given.rows, name, "x" if like else "the target")):
        # The user's rows keep their names, so that they can be matched with the target again.
        x, rows, space = x[:, order], given.rows, theirs
    x = target.admit(x, name) if isinstance(target, Sphere) else x
    scores = None if scores is None else read_scores(scores, given, space, chains)
    labels = space.labels or (theirs.labels if theirs else ())
    return given, Problem(target, space, rows, x, scores, labels=labels)


def _density_of_list(function: PyTree, points: PyTree, name: str) -> Density | None:
    """A list of dicts is one point's own form, and not chains, if the log-density takes it."""
    if not is_list_of_chains(points, False) or not isinstance(points[0], dict | tuple):
        return None
    try:
        position = jax.tree.map(lambda leaf: leaf[0].astype(float), as_arrays(points, name))
        jax.eval_shape(function, position)
    except (TypeError, ValueError, LookupError, AttributeError):
        return None
    return Density(function, Space(position))


def require_score(problem: Problem, method: str) -> None:
    """Refuse a target that Stein's operator cannot use."""
    if isinstance(problem.target, Sphere):
        if method in ("svgd", "estimate"):
            raise TypeError(f"{method} does not work on a Sphere; use quantise or reweight")
        return
    if not problem.is_stein and not is_made_of(problem.target, Normal):
        raise TypeError(
            f"{method} needs a score: as the target pass a log-density, a Density, a Normal or a "
            "Mixture of Normals" + ("" if method == "svgd" else "; or pass scores=")
        )
