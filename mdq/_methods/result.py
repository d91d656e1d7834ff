"""What every Build function returns."""

import copy
import dataclasses
import html
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from mdq._checking.report import Check
from mdq._inputs.bookkeeping import GROUP
from mdq._inputs.digits import copies_of, summing_to_one
from mdq._inputs.names import Labels
from mdq._inputs.points import column_names
from mdq._inputs.tables import pandas_index, to_frame
from mdq._runtime.compiling import compiled
from mdq._runtime.gradients import under_transform
from mdq._runtime.host import eager_only, in_float64, is_known_true, is_readable, is_staged, to_host
from mdq._stored import Stored
from mdq._study.evaluate import evaluate, point_at
from mdq._study.outcomes import keep_values, stack_outcomes
from mdq._targets.known import Empirical, Known
from mdq._targets.marginals import Marginals
from mdq._targets.reference import Reference
from mdq.core._arguments import as_function, is_traced
from mdq.core._arrays import Numbers, matmul, namespace, precision


class PointSet(eqx.Module, Stored):
    """Weighted points that stand for a distribution. It is a pytree.

    Attributes:
        points: In the form and the space of the user's model, with a leading axis n.
        weights: Shape (n,).
        discrepancy: The KSD or MMD of these points and weights under `kernel`.
        kernel: The kernel used, whitening included. Pass it to `ksd` or `mmd` to measure any other
            set on the same scale. If the target was a k₀, this is that k₀.
        history: The discrepancy as the method went on; each method says at which steps.
        converged: Whether the method met its stopping rule.
        indices: From `thin`, the rows of the input in the order picked; from `recombine`, the rows
            that it kept; otherwise None.
        check: How the points compare with draws from the target; None if there were none.
    """

    points: PyTree
    weights: Numbers
    discrepancy: Numbers
    kernel: Any
    history: Numbers
    converged: Numbers
    indices: Numbers | None = None
    check: Check | None = None
    labels: Labels = eqx.field(default=(), static=True, repr=False)
    # The target itself if it can be sampled, or else its draws: what `summarise` and `save` need.
    reference: Reference | Known | Marginals | None = eqx.field(default=None, repr=False)
    # The pandas index of the rows that `reweight` was given, by which others are paired with them.
    row_index: Sequence = eqx.field(default=(), static=True, repr=False)
    group_labels: tuple = eqx.field(default=(), static=True, repr=False)

    @property
    def groups(self) -> np.ndarray | None:
        """Each point's label, if the verb was given `by`; otherwise None."""
        if not (labels := self.group_labels):
            return None
        plain = len(set(map(type, labels))) == 1 and np.isscalar(labels[0])
        return np.array(labels) if plain else np.fromiter(labels, object)

    def expect(self, f: Callable, *, vectorise: bool = False) -> Any:
        """Σ w_i f(x_i), the estimate of E f.

        Args:
            f: Any Python function of one point that returns a number, an array or a pytree. It is
                not called on points of weight zero, and only once on a row that `thin` repeated.
            vectorise: Call f once, through `jax.vmap`; it must then be a JAX function.

        If f raises or is not finite, the exception's `.values` holds the runs that had finished.

        Example:
            >>> result = mdq.quantise(mdq.Normal(3.0, 1.0), 20)
            >>> round(float(result.expect(lambda x: float(x[0]) ** 2)), 1)
            10.0
        """
        weights, rows, done = summing_to_one(self.weights), np.arange(len(self.weights)), {}
        if not vectorise and not is_traced(self.weights, self.indices):
            merged = np.bincount(self._sources(), np.asarray(weights))
            rows, weights = np.flatnonzero(merged), merged[merged != 0]

        def average(leaf: Numbers) -> Numbers:
            flat = leaf.reshape(len(rows), -1) * 1.0
            good = (abs(to_host(flat)) < np.inf).all(axis=1)
            if is_known_true(~good.all()):
                raise ValueError(
                    f"f is not finite at row {rows[good.argmin()]} of the points; "
                    "result.evaluate and mdq.summarise allow for failed runs"
                )
            return matmul(weights, flat).reshape(leaf.shape[1:])[()]

        values = None
        try:
            if vectorise:
                if _loses_digits(self.points) and not under_transform():
                    with in_float64(self.points) as (points,):
                        values = jax.device_get(jax.vmap(f)(points))
                else:
                    values = jax.vmap(f)(self.points)
                return jax.tree.map(average, values)
            for row in rows.tolist():
                # A copy, as f may return one buffer again and again.
                done[row] = jax.tree.map(copy.copy, f(point_at(self.points, row)))
            if not jax.tree.leaves(each := list(done.values())):
                raise TypeError("f returned nothing; it must return a number, an array or a pytree")
            xp = namespace(each)
            return jax.tree.map(lambda *leaves: average(xp.stack(leaves)), *each)
        except BaseException as error:
            self._keep_finished(error, done, values)
            raise

    @eager_only
    def _keep_finished(self, error: BaseException, done: dict, values: PyTree) -> None:
        if done or values is not None:
            keep_values(
                error, stack_outcomes(done, self._sources().tolist())[0] if done else values
            )

    def _sources(self) -> np.ndarray:
        """For each row, the first that `thin` took from the same row of its input."""
        labels = np.arange(len(self.weights)) if self.indices is None else np.asarray(self.indices)
        return np.asarray(copies_of(labels[:, None]))

    def evaluate(
        self,
        f: Callable,
        *,
        executor: Executor | None = None,
        checkpoint: str | os.PathLike | None = None,
    ) -> Any:
        """The value of f at each point, with a leading axis n. Pass them to `summarise`.

        A run that raises, or returns NaN or None, gives NaN; one warning lists all such rows, with
        the first cause. On Ctrl-C it warns and returns what has finished, with NaN for the rest.

        Args:
            f: Any Python function of one point, which it gets as NumPy. It returns a number, an
                array or a pytree of them. It is called only once on a row that `thin` repeated.
            executor: Any `concurrent.futures` executor; the default is one run after another. For
                processes, f must be importable, and their start method "spawn" or "forkserver".
            checkpoint: A file to which each finished run is added at once. A later call with the
                same file makes only the runs that are missing or failed, so use a new file when f
                changes. That of another design is refused.

        Example:
            >>> mdq.quantise(mdq.Normal(0, 1), 10).evaluate(lambda x: {"y": x[0] ** 2})["y"].shape
            (10,)
        """
        if is_staged(self.points):
            if checkpoint is not None:
                raise TypeError(
                    "checkpoint needs finished values; call evaluate outside jit or vmap"
                )
            return jax.vmap(f)(self.points)
        if np.ndim(self.weights) != 1:
            raise ValueError("evaluate needs one set of points, not a batch; map it with jax.vmap")
        return evaluate(f, self.points, self._sources(), executor, checkpoint)

    def save(self, path: str | os.PathLike, *, draws: bool = False) -> None:
        """Write one .npz file, whole or not at all, that `mdq.load` opens with no model or pickle.

        It holds all but the kernel, and enough of a model or a law for `summarise` and `keep=`.

        Args:
            path: The file.
            draws: Also store the rows of your own sample or chain that the points stand for.
                Without them, give `summarise` those rows as its `target`.
        """
        from mdq._methods.saving import save  # It builds PointSets.

        save(self, path, bool(draws))

    def to_frame(self) -> Any:
        """A pandas DataFrame with one named column for each coordinate, and the column ".weight".

        Any `groups` are in the column ".group".

        Example:
            >>> draws = {"mu": np.arange(9.0), "z": np.ones((9, 2))}
            >>> list(mdq.thin(draws, 3).to_frame().columns)
            ['mu', 'z[0]', 'z[1]', '.weight']
        """
        if not self._is_plain():
            raise ValueError("to_frame needs one set of points, not a batch; call it outside jit")
        frame = to_frame(self.points, np.asarray(self.weights), self.labels)
        if self.group_labels:
            frame[GROUP] = self.groups
        return frame.set_axis(pandas_index(self.row_index)) if self.row_index else frame

    def _is_plain(self) -> bool:
        return is_readable(self, self.weights, 1) and eqx.is_array(self.discrepancy)

    def __repr__(self) -> str:
        if not self._is_plain():
            return eqx.tree_pformat(self)
        weighted = "equal" if np.ptp(np.asarray(self.weights)) == 0 else "unequal"
        verdict = "" if self.check is None else f", check {'passed' if self.check.ok else 'FAILED'}"
        return (
            f"PointSet(n={len(self.weights)}, d={len(column_names(self.points))}, "
            f"{weighted} weights, discrepancy={float(self.discrepancy):.4g}, "
            f"converged={bool(self.converged)}{verdict})"
        )

    def _repr_html_(self) -> str | None:
        if not self._is_plain():
            return None
        weights, names = np.asarray(self.weights), column_names(self.points, self.labels)
        leaves = [np.reshape(a, (len(weights), -1)) for a in jax.tree.leaves(self.points)]
        x = np.hstack([np.full(a.shape, np.nan) if a.dtype.kind in "UO" else a for a in leaves])
        mean = weights @ x
        with np.errstate(invalid="ignore"):  # Negative weights can give a negative variance.
            table = np.column_stack([mean, np.sqrt(weights @ (x - mean) ** 2), x.min(0), x.max(0)])
        rows = [
            f"<tr><th>{html.escape(name)}</th>{''.join(f'<td>{v:.4g}</td>' for v in row)}</tr>"
            for name, row in zip(names[:20], table, strict=False)
        ]
        if len(names) > 20:
            rows.append(f"<tr><td colspan='5'>and {len(names) - 20} more</td></tr>")
        head = "".join(f"<th>{name}</th>" for name in ("", "mean", "sd", "min", "max"))
        lines = "".join(f"<p>{html.escape(repr(part))}</p>" for part in (self, self.check) if part)
        return f"{lines}<table><tr>{head}</tr>{''.join(rows)}</table>"


def _loses_digits(points: PyTree) -> bool:
    """Whether some of the points are in float64, which JAX as it is set would round."""
    wide = any(getattr(leaf, "dtype", None) == np.float64 for leaf in jax.tree.leaves(points))
    return wide and precision().bits == 32


@compiled
def _failed_if_nan(result: PointSet) -> PointSet:
    """The result as it is, or marked as failed throughout if its discrepancy is NaN."""
    bad = jnp.isnan(result.discrepancy)
    points, weights, history = jax.tree.map(
        lambda leaf: jnp.where(bad, jnp.nan, leaf), (result.points, result.weights, result.history)
    )
    indices = None if result.indices is None else jnp.where(bad, -1, result.indices)
    failed = {"history": history, "indices": indices, "converged": result.converged & ~bad}
    return dataclasses.replace(result, points=points, weights=weights, **failed)


def point_set(
    points: PyTree,
    weights: Numbers,
    value: Numbers,
    kernel: Callable,
    history: Numbers,
    converged: Numbers | bool,
    indices: Numbers | None = None,
    labels: Labels = (),
) -> PointSet:
    """A PointSet whose numbers are JAX arrays, but for the weights of points that are not.

    A failure under jit cannot raise, so it is NaN.
    """
    exact = summing_to_one(weights) if _loses_digits(points) and not is_traced(value) else None
    weights, value, history, ended, indices = jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf),
        (weights, value, history, converged, indices),
    )
    weights = weights if exact is None else exact
    if callable(kernel) and is_traced(value):  # A plain function could not be returned from jit.
        kernel = as_function(kernel, "kernel")
    result = PointSet(points, weights, value, kernel, history, ended, indices, labels=labels)
    return _failed_if_nan(result) if is_traced(value) else result


def with_reference(
    result: PointSet,
    source: Known | PyTree,
    weights: Numbers | None = None,
    ess: Numbers | float | None = None,
    *,
    private: bool = True,
) -> PointSet:
    """The result, remembering its target, or else weighted draws in the form of its points.

    Draws are private unless mdq made them.
    """
    if source is None:
        return result
    if isinstance(source, Empirical):
        source, weights = source.space.layout.unflatten(source.points), source.weights
    if isinstance(source, Known):
        return dataclasses.replace(result, reference=source)
    reference = dataclasses.replace(Reference.of_draws(source, weights, ess), private=private)
    return dataclasses.replace(result, reference=reference)
