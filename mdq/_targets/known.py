"""Targets that are known in full. They are measured by MMD."""

import abc
import copy
from collections.abc import Sequence
from types import UnionType
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from mdq._inputs.checks import Selection, as_shares
from mdq._inputs.columns import choose_in_space
from mdq._inputs.companions import read_weights
from mdq._inputs.containers import own_weights, read_points
from mdq._inputs.devices import on_device_of_input
from mdq._inputs.names import Labels, match
from mdq._inputs.points import Layout, flatten
from mdq._inputs.shares import without_signs
from mdq._inputs.space import Space
from mdq._inputs.tables import align_series
from mdq._stored import Stored
from mdq.core._arguments import as_finite, require, unless
from mdq.core._arrays import Numbers, Scalar, Vector, matmul, namespace
from mdq.kernels._frame import Frame


class Known(eqx.Module, Stored):
    """A distribution on ℝ^d whose moments are known."""

    labels: Labels = eqx.field(default=(), static=True, repr=False, kw_only=True)
    mixes: ClassVar[bool] = True  # Whether it may be a Mixture's component.

    @abc.abstractmethod
    def moments(self) -> tuple[Numbers, Numbers]:
        """The mean and the variance of each coordinate."""

    @abc.abstractmethod
    def whiten(self, frame: Frame) -> Self:
        """The distribution in the frame's coordinates."""

    @abc.abstractmethod
    def example(self) -> PyTree:
        """One example point."""

    @property
    def space(self) -> Space:
        return Space(self.example(), labels=self.labels)

    def replace(self, **fields: object) -> Self:
        """A copy with some fields replaced by values that need no checks."""
        other = copy.copy(self)
        vars(other).update(fields)
        return other


def _vectors(**arrays: Numbers) -> list[Numbers]:
    """Scalars and vectors at one length."""
    shapes = {array.shape for array in arrays.values()} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 or 0 in shape for shape in shapes):
        found = " and ".join(f"{name} has shape {a.shape}" for name, a in arrays.items())
        raise ValueError(f"{found}; pass scalars or vectors of one length")
    shape = shapes.pop() if shapes else (1,)
    return [array + np.zeros(shape) for array in arrays.values()]


class Normal(Known):
    """The normal distribution. Scalars alone mean d = 1.

    Args:
        mean: A scalar, or shape (d,).
        cov: A variance, a variance for each coordinate, or a positive definite (d, d) matrix.

    Example:
        >>> mdq.quantise(mdq.Normal([0, 0], [[1, 0.5], [0.5, 1]]), 10).points.shape
        (10, 2)
    """

    mean: Numbers
    cov: Numbers
    independent: bool = eqx.field(static=True, repr=False)

    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
        self.labels, (mean, cov) = align_series(mean=mean, cov=cov)
        mean, cov = as_finite(mean, "mean"), as_finite(cov, "cov")
        if cov.ndim < 2:
            self.mean, self.cov = _vectors(mean=mean, cov=require(cov > 0, cov, "cov", "positive"))
            self.independent = True
            return
        if cov.shape != cov.shape[:1] * 2 or mean.shape not in ((), cov.shape[:1]):
            raise ValueError(
                f"mean has shape {mean.shape} and cov {cov.shape}; pass (d,) and (d, d)"
            )
        xp, variances = namespace(cov), cov.diagonal()
        sd = xp.sqrt(require(variances > 0, variances, "the diagonal of cov", "positive"))
        correlation = cov / xp.outer(sd, sd)
        cov = require(abs(correlation - correlation.T) < 1e-5, cov, "cov", "symmetric")
        fixed = jax.lax.stop_gradient(correlation) if xp is jnp else correlation
        least, rule = xp.linalg.eigvalsh(fixed)[0], "cov must be positive definite"
        self.mean = _vectors(mean=mean, cov=sd)[0]
        self.cov = unless(
            least < 1e-15 * len(cov),
            cov,
            lambda: f"{rule}, but scaled it has the eigenvalue {least:.3g}",
        )
        self.independent = len(cov) == 1 or bool(xp is np and np.count_nonzero(cov) == len(cov))

    def cov_matrix(self) -> Numbers:
        return self.cov if self.cov.ndim == 2 else self.cov[None] * np.eye(len(self.cov))

    def log_p(self, x: Vector) -> Scalar:
        if self.cov.ndim == 1:
            return jax.scipy.stats.norm.logpdf(x, self.mean, jnp.sqrt(self.cov)).sum()
        factor = jnp.linalg.cholesky(self.cov)
        z = matmul(Frame(self.mean, factor, len(x)).inverse.reshape(factor.shape), x - self.mean)
        return jax.scipy.stats.norm.logpdf(z).sum() - jnp.log(factor.diagonal()).sum()

    def moments(self) -> tuple[Numbers, Numbers]:
        return self.mean, self.cov.diagonal() if self.cov.ndim == 2 else self.cov

    def whiten(self, frame: Frame) -> Self:
        mean, cov = frame.whiten(self.mean), frame.whiten_covariance(self.cov)
        return self.replace(
            mean=mean, cov=cov, independent=self.independent and frame.factor.ndim == 1
        )

    def example(self) -> Numbers:
        return self.mean


class Uniform(Known):
    """The uniform distribution on a box. Scalars alone mean d = 1.

    Args:
        low: The lower corner: a scalar, or shape (d,).
        high: The upper corner.

    Example:
        >>> np.sort(mdq.quantise(mdq.Uniform(0, 8), 4).points[:, 0]).round(2)
        array([1., 3., 5., 7.]...)
    """

    low: Numbers
    high: Numbers

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.labels, (low, high) = align_series(low=low, high=high)
        self.low, high = _vectors(low=as_finite(low, "low"), high=as_finite(high, "high"))
        self.high = require(high > self.low, high, "high", "above low")

    def moments(self) -> tuple[Numbers, Numbers]:
        return (self.low + self.high) / 2, (self.high - self.low) ** 2 / 12

    def whiten(self, frame: Frame) -> Self:
        if frame.factor.ndim == 2:
            raise ValueError(
                "a Uniform has no closed form under a Whitened kernel with a full factor; pass a "
                "diagonal factor of shape (d,), or use mdq.Empirical(draws from the target)"
            )
        low, high = frame.whiten(self.low), frame.whiten(self.high)
        xp = namespace(low, high)
        return self.replace(low=xp.minimum(low, high), high=xp.maximum(low, high))

    def example(self) -> Numbers:
        return self.low


class Empirical(Known):
    """A weighted sample as a distribution. Any kernel works with it.

    Args:
        points: Shape (n, d) or (n,), or a pytree with a leading axis n on each leaf.
        weights: Zero or more for each point; they are normalised. The default is equal weights.
        chains: Whether the points have two leading axes, (chains, draws).

    Attributes:
        points: The points as a flat (n, d) array.
        weights: Their normalised weights.

    Example:
        >>> float(mdq.mmd([0.0], mdq.Empirical([0.0, 4.0]), kernel=kernels.Energy(), squared=True))
        2.0
    """

    points: Numbers
    weights: Numbers
    _layout: Layout = eqx.field(repr=False)

    @on_device_of_input
    def __init__(
        self, points: PyTree, weights: ArrayLike | None = None, *, chains: bool = False
    ) -> None:
        given = read_points(points, name := "the target's points", chains=chains)
        space = Space.of_rows(given.rows)
        self.points, self._layout = flatten(given.rows, name), space.layout
        own = own_weights(given, name) if weights is None else read_weights(weights, given)
        self.weights = as_shares(without_signs(self.points, own), given.n)
        self.labels = space.labels

    @classmethod
    def of_flat(cls, points: Numbers, weights: Numbers) -> "Empirical":
        """From rows and shares that need no checks."""
        sample = object.__new__(cls)
        layout = Layout(np.zeros(points.shape[1]))
        vars(sample).update(points=points, weights=weights, _layout=layout, labels=())
        return sample

    @classmethod
    def from_image(cls, grey: ArrayLike) -> "Empirical":
        """The ink of a picture: pixel centres, weighted by darkness. Quantise it to stipple.

        Args:
            grey: Shape (height, width), with row 0 at the top; 0 is black, and white is 1, or the
                largest value of an unsigned integer type.

        Returns:
            A target over (x, y) in pixels, with x to the right and y upward.

        Example:
            >>> mdq.Empirical.from_image([[1.0, 0.0], [1.0, 1.0]]).points
            array([[1.5, 1.5]])
        """
        grey = np.asarray(grey)
        grey = as_finite(grey, "grey") / (np.iinfo(grey.dtype).max if grey.dtype.kind == "u" else 1)
        if grey.ndim != 2:
            raise ValueError(f"grey must have shape (height, width); got {grey.shape}")
        ink = 1 - require((grey >= 0) & (grey <= 1), grey, "grey", "between 0 and 1")
        if not ink.any():
            raise ValueError("grey is all white, so there is nothing to draw")
        row, column = np.nonzero(ink)
        return cls(np.column_stack([column + 0.5, len(ink) - row - 0.5]), ink[row, column])

    def moments(self) -> tuple[Numbers, Numbers]:
        # Measuring from a row gives a constant column a variance of exactly zero.
        offsets = self.points - self.points[:1]
        shift = matmul(self.weights, offsets)
        return self.points[0] + shift, matmul(self.weights, (offsets - shift[None]) ** 2)

    def whiten(self, frame: Frame) -> Self:
        return self.replace(points=frame.whiten(self.points))

    def example(self) -> PyTree:
        return self._layout.unflatten(self.points[0])


class Mixture(Known):
    """A mixture of Normal, Uniform, Empirical or Mixture targets of one dimension.

    Args:
        components: A list of targets.
        weights: Zero or more for each component; they are normalised. The default is equal shares.

    Example:
        >>> two = mdq.Mixture([mdq.Normal(-5, 1), mdq.Normal(5, 1)], [3, 1])
        >>> int((mdq.quantise(two, 20).points < 0).sum())
        15
    """

    components: tuple
    weights: Numbers

    def __init__(self, components: Sequence[Known], weights: ArrayLike | None = None) -> None:
        if not isinstance(components, list | tuple) or not components:
            raise ValueError("components must be a list of one or more targets")
        for row, component in enumerate(components):
            if not isinstance(component, Known) or not component.mixes:
                raise TypeError(
                    "components must be Normal, Uniform, Empirical or Mixture targets, "
                    f"but row {row} is of type {type(component).__name__}"
                )
        spaces = [component.space for component in components]
        if len(set(sizes := [space.layout.size for space in spaces])) > 1:
            raise ValueError(f"components have dimensions {sizes}; make them equal")
        like = next((space for space in spaces if space.has_names), spaces[0])
        self.labels = like.labels if like is spaces[0] else like.all_labels
        self.components = tuple(_in_order(part, like, row) for row, part in enumerate(components))
        self.weights = as_shares(weights, len(components))

    def log_p(self, x: Vector) -> Scalar:
        values = jnp.stack([component.log_p(x) for component in self.components])
        return jax.nn.logsumexp(values, b=self.weights)

    def moments(self) -> tuple[Numbers, Numbers]:
        moments = [component.moments() for component in self.components]
        means, variances = map(namespace(moments).stack, zip(*moments, strict=True))
        mean = matmul(self.weights, means)
        return mean, matmul(self.weights, variances + (means - mean[None]) ** 2)

    def whiten(self, frame: Frame) -> Self:
        return self.replace(components=tuple(part.whiten(frame) for part in self.components))

    def example(self) -> PyTree:
        return self.components[0].example()


def _in_order(part: Known, like: Space, row: int) -> Known:
    """A component of a mixture, with its coordinates in the order that the others' names have."""
    if not part.space.has_names:
        return part
    labels = like.all_labels
    order = match(part.space.all_labels, labels, f"components[{row}]", "the first with names")
    return part if order is None or order == sorted(order) else marginal(part, order, labels)


def marginal(target: Known, columns: list[int], labels: Labels) -> Known:
    """The law of some coordinates, in the order given, with their labels."""
    if isinstance(target, Mixture):
        parts = tuple(marginal(part, columns, labels) for part in target.components)
        return target.replace(components=parts, labels=labels)
    if not isinstance(target, Normal | Uniform | Empirical):
        raise TypeError(f"columns cannot be taken from a {type(target).__name__}; leave it out")
    order = np.array(columns)
    vectors = vars(target).keys() & {"mean", "cov", "low", "high", "points"}
    fields = {name: getattr(target, name)[..., order] for name in vectors}
    if np.ndim(fields.get("cov", 0)) == 2:
        fields["cov"] = fields["cov"][order, :]
    if isinstance(target, Empirical) and len(columns) < target.points.shape[1]:
        fields["_layout"] = Layout(np.zeros(len(columns)))
    return target.replace(**fields, labels=labels)


def marginal_by_name(target: Known, columns: Selection) -> Known:
    """The law of the columns that the user named."""
    space = target.space
    chosen = choose_in_space(columns, space)
    if chosen.entries is None:
        return marginal(target, chosen.indices, chosen.labels)
    if not isinstance(target, Empirical):
        raise TypeError(
            "columns needs flat points for a Mixture; pass its samples as one Empirical"
        )
    return Empirical(chosen.of(space.layout.unflatten(target.points)), target.weights)


def components(target: PyTree) -> list[tuple[Numbers | float, PyTree]]:
    """A target as shares of targets that are not mixtures."""
    if not isinstance(target, Mixture):
        return [(1.0, target)]
    parts = enumerate(target.components)
    return [(target.weights[i] * w, inner) for i, part in parts for w, inner in components(part)]


def is_made_of(target: object, kind: type | UnionType) -> bool:
    """Whether a target is of one kind, or a mixture of that kind."""
    return all(isinstance(part, kind) for _, part in components(target))


def count_sample_rows(target: PyTree) -> int:
    """How many rows there are in all the samples among a target's components."""
    return sum(len(part.points) for _, part in components(target) if isinstance(part, Empirical))


def pooled_rows(target: PyTree) -> tuple[Numbers, Numbers]:
    """The rows and weights of an Empirical, or of a mixture of them."""
    xp, parts = namespace(target), components(target)
    rows = xp.concatenate([part.points for _, part in parts])
    return rows, xp.concatenate([share * part.weights for share, part in parts])
