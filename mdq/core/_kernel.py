"""What a kernel is, what it may override for speed, and how kernels combine."""

import abc
import dataclasses
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from mdq.core._arguments import as_function, as_jax, as_positive, call_traced, shapes_of
from mdq.core._arrays import (
    Block,
    Numbers,
    Points,
    Result,
    Scalar,
    Weights,
    add_up,
    count_coordinates,
    count_rows,
    take,
    to_columns,
)
from mdq.core._autodiff import each_pair, stein_by_autodiff, svgd_by_autodiff
from mdq.core._batches import map_rows, share_rows
from mdq.core._platforms import Platform, for_each_platform, known_platform, tracing_for
from mdq.core._radial import RadialForm, merge_forms
from mdq.core._tiles import Tiling, WeightedRows, bilinear_form, times_weights

# For each method that is a short cut: the methods that decide the values which it must give.
_OF_CALL, _OF_PAIR = ("__call__",), ("__call__", "pair")
_SHORT_CUTS = {
    **dict.fromkeys(("features", "pair", "radial_form"), _OF_CALL),
    **dict.fromkeys(("stein_features", "stein_tiling", "stein_tile", "svgd_tile"), _OF_CALL),
    **dict.fromkeys(("tile", "tiling", "diagonal", "matvec", "pair_sum"), _OF_PAIR),
    "is_near_linear": _OF_PAIR,
    "for_tiles": (*_OF_PAIR, "tile"),
}


class Kernel(eqx.Module):
    """The base class. Subclass it, with a `__call__`, for a kernel that has parameters.

    For speed, a subclass may override three more levels. Each must give the values of the one
    before, which is its default.

    1. `features` and `pair`: what each point needs once, and the value for two such. With both,
       `__call__` may be left out.
    2. `tile`: a block of values.
    3. `pair_sum` and `matvec`: the whole sums.

    A subclass that overrides `__call__` or `pair` does not inherit its parent's later levels.

    Example:
        >>> class Brownian(kernels.Kernel):
        ...     rate: float
        ...     def __call__(self, x, y):
        ...         return self.rate * jnp.prod(jnp.minimum(x, y))
        >>> float((Brownian(2.0) + kernels.Gaussian(1.0))(0.5, 0.5))
        2.0
    """

    # Makes NumPy hand `np.float64(2) * kernel` to __rmul__.
    __array_ufunc__ = None
    must_be_outermost: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)

        if {"features", "pair"} <= vars(cls).keys() and cls.__call__ is Kernel.__call__:
            cls.__call__ = lambda self, x, y: _call_by_levels(self, cls, x, y)

        def depth(name: str) -> int:
            return next(i for i, parent in enumerate(cls.__mro__) if name in vars(parent))

        outdated = [
            name for name, sources in _SHORT_CUTS.items() if min(map(depth, sources)) < depth(name)
        ]
        for name in outdated:
            if getattr(cls, name) is not getattr(Kernel, name):
                setattr(cls, name, getattr(Kernel, name))
        if overrides(cls, "features") and not (overrides(cls, "pair") or overrides(cls, "tile")):
            raise TypeError(
                f"{cls.__name__} overrides features, so it needs pair(a, b) too: the kernel's "
                "value from the features of two points"
            )

    @abc.abstractmethod
    def __call__(self, x: PyTree, y: PyTree) -> Scalar:
        """The kernel's value at two points."""

    def features(self, x: PyTree) -> PyTree:
        """What each of the points x needs once, as arrays with the same leading axis n."""
        return x

    def pair(self, a: PyTree, b: PyTree) -> Scalar:
        """The kernel's value, from the features of two points."""
        if has_features(self):  # Then it has a tile of its own.
            return self.tile(take(a, None), take(b, None))[0, 0]
        return self(a, b)

    def tile(self, a: PyTree, b: PyTree) -> Block:
        """The (n, m) values, from the features of n points and of m points."""
        return each_pair(partial(call_traced, self.pair, "kernel"), a, b)

    def diagonal(self, a: PyTree) -> Float[Array, " n"]:
        """k(x, x) for each point, from the features of n points."""

        def own(one: PyTree) -> Scalar:
            return self.tile(take(one, None), take(one, None))[0, 0]

        return map_rows(own, a) if self.tiling(a).size is None else jax.vmap(own, -1)(to_columns(a))

    def pair_sum(
        self,
        x: PyTree,
        v: Weights,
        y: PyTree = None,
        w: Weights | None = None,
        *,
        mesh: Mesh | None = None,
    ) -> Scalar:
        """Σ v_i w_j k(x_i, y_j), for points x and y. With no y and w, they are x and v."""
        rows = WeightedRows(features_of(self, x, mesh), v)
        columns = None if w is None else WeightedRows(features_of(self, y, mesh), w)
        return run_tiles(_pair_sum, self, rows, columns, mesh)

    def matvec(self, x: PyTree, y: PyTree, v: Array, *, mesh: Mesh | None = None) -> Array:
        """Σ_j k(x_i, y_j) v_j, for points x and y. If y is None, it is x."""
        a = features_of(self, x, mesh)
        if y is None:
            return run_tiles(times_features, self, WeightedRows(a, v), None, mesh)
        rows, columns = (
            WeightedRows(a, jnp.ones(count_rows(x))),
            WeightedRows(features_of(self, y, mesh), v),
        )
        return run_tiles(times_features, self, rows, columns, mesh)

    # The rest is how the built-in kernels speed up each other, and is not public.

    def tiling(self, a: PyTree) -> Tiling:
        """How to cut a matrix of pairs of these features."""
        return Tiling()

    def for_tiles(self) -> "Kernel":
        """A kernel with the same tile, and without what only `features` needs."""
        return self

    def radial_form(self, d: int) -> RadialForm | None:
        """The kernel as a function of a scaled distance in d dimensions, if it is one."""
        return None

    def stein_features(self, x: PyTree, scores: PyTree) -> tuple:
        """What `stein_tile` needs of points and their scores."""
        return x, scores

    def stein_tiling(self, x: PyTree) -> Tiling:
        """How to cut the pairs of these points for `stein_tile` and `svgd_tile`."""
        terms = [term for _, term in terms_of(self)]
        known = all(overrides(type(term), "stein_tile") for term in terms) and not has_features(
            self
        )
        return self.tiling(x)._replace(fused=False) if known else Tiling()

    def stein_tile(self, a: tuple, b: tuple) -> Block:
        """∇x·∇y k + ∇x k·r + ∇y k·s + k s·r, for points and scores a = (x, s) and b = (y, r)."""
        return stein_by_autodiff(self, a, b)

    def svgd_tile(self, a: WeightedRows, b: WeightedRows) -> tuple[Points, Points]:
        """Σ_j w_j [k(x_i, y_j) r_j + ∇y k(x_i, y_j)] for a's points x, and likewise for b's."""
        return svgd_by_autodiff(self, a, b)

    def is_differentiable(self) -> bool:
        """Whether the mixed second derivative may exist at equal points."""
        return True

    def is_near_linear(self) -> bool:
        """Whether the whole sums visit no pairs, and take time in step with the points."""
        terms = [term for _, term in terms_of(self)]
        return terms[0] is not self and all(term.is_near_linear() for term in terms)

    def __add__(self, other: Callable | int) -> "Kernel":
        if isinstance(other, int) and other == 0:  # The start of the built-in sum().
            return self
        both = isinstance(self, ZeroMeanKernel) and isinstance(other, ZeroMeanKernel)
        return (ZeroMeanSum if both else Sum)(as_part(self), as_part(other))

    def __mul__(self, other: Callable | ArrayLike) -> "Kernel":
        if callable(other):
            return Product(as_part(self), as_part(other))
        kind = ZeroMeanMultiple if isinstance(self, ZeroMeanKernel) else Multiple
        return kind(as_positive(other, "a kernel's multiplier"), as_part(self))

    __radd__, __rmul__ = __add__, __mul__


KernelLike: TypeAlias = Kernel | Callable  # A plain function k(x, y) will do.


def _features_of_each(features: Callable, *points: PyTree) -> list[PyTree]:
    """Those of single points, from a function that takes a batch."""
    return [take(features(take(as_jax(point, "a point"), None)), 0) for point in points]


def _call_by_levels(kernel: Kernel, kind: type[Kernel], x: PyTree, y: PyTree) -> Scalar:
    """A value by the `features` and `pair` of one class, which its subclasses may not inherit."""
    return kind.pair(kernel, *_features_of_each(partial(kind.features, kernel), x, y))


def overrides(kind: type, method: str) -> bool:
    """Whether a class of kernels has its own form of a method."""
    return getattr(kind, method) is not getattr(Kernel, method)


def has_short_cuts(kind: type) -> bool:
    """Whether a class of kernels overrides any level beyond `__call__`."""
    return any(overrides(kind, method) for method in _SHORT_CUTS)


class ZeroMeanKernel(Kernel):
    """A kernel k₀ with E k₀(x, Y) = 0 for Y from the target, so that D² = wᵀ K₀ w.

    `stein` and `centred` make one. For an operator of your own, subclass this with a
    `__call__(x, y)`; it may override the same levels as any `Kernel`. Sums and positive multiples
    of such kernels are such kernels too.

    Example:
        >>> class FirstMoment(core.ZeroMeanKernel):
        ...     mean: float
        ...     def __call__(self, x, y):
        ...         return jnp.sum((x - self.mean) * (y - self.mean))
        >>> float(core.squared_discrepancy(FirstMoment(1.0), [2.0, 4.0]))
        4.0
    """

    def magnitudes(self, a: PyTree) -> Float[Array, " n"]:
        """For each point, the size of the terms that cancel in k₀, which sets its rounding."""
        return abs(self.diagonal(a))


class TiledKernel(Kernel):
    """A kernel that is written as its `features` and `tile`, from which single values follow."""

    def __call__(self, x: PyTree, y: PyTree) -> Scalar:
        return self.pair(*_features_of_each(self.features, x, y))

    def pair(self, a: PyTree, b: PyTree) -> Scalar:
        return self.tile(take(a, None), take(b, None))[0, 0]


# Running the tiles


def features_of(kernel: Kernel, x: PyTree, mesh: Mesh | None = None) -> PyTree:
    """The kernel's features of the points x, shared among any devices."""
    if not has_features(kernel):
        return x
    features = share_rows(kernel.features, x, mesh)
    if {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(features)} != {(count_rows(x),)}:
        raise ValueError(
            f"{type(kernel).__name__}.features gave shape {shapes_of(features)} for points of "
            f"shape {shapes_of(x)}; it takes all n points, and each result needs the leading axis n"
        )
    return features


def has_features(kernel: Kernel) -> bool:
    """Whether the kernel's tile takes anything but the points themselves."""
    return any(overrides(type(part), "features") for part in parts_of(kernel))


def is_built_in(node: object) -> bool:
    """Whether an object's class is one of the core's or of `mdq.kernels`."""
    return type(node).__module__.startswith(("mdq.core.", "mdq.kernels."))


def holds_only_data(kernel: Kernel) -> bool:
    """Whether a kernel has no code of a user's in it, which might read variables that change."""
    leaves = jax.tree.leaves(kernel, is_leaf=lambda node: callable(node) and not is_built_in(node))
    return not any(map(callable, leaves))


def _for_platform(work: Callable[..., Result], kind: Platform | None, *arguments: PyTree) -> Result:
    with tracing_for(kind):
        return for_each_platform(lambda: work(*arguments))


_jitted = eqx.filter_jit(_for_platform)


def run_tiles(work: Callable[..., Result], kernel: Kernel, *arguments: PyTree) -> Result:
    """work(kernel, *arguments) on features. For a built-in kernel, eager calls compile it once."""
    kernel = kernel.for_tiles()
    run = _jitted if holds_only_data(kernel) else _for_platform
    return run(work, known_platform(), kernel, *arguments)


def _pair_sum(
    kernel: Kernel, rows: WeightedRows, columns: WeightedRows | None, mesh: Mesh | None
) -> Scalar:
    tiling = kernel.tiling(rows.features)._replace(mesh=mesh)
    return bilinear_form(kernel.tile, rows, columns, tiling, closure=not holds_only_data(kernel))


def times_features(
    kernel: Kernel, rows: WeightedRows, columns: WeightedRows | None, mesh: Mesh | None
) -> Array:
    """`Kernel.matvec` by tiles, for points whose features are known."""
    tiling = kernel.tiling(rows.features)._replace(mesh=mesh)
    return times_weights(kernel.tile, rows, columns, tiling)


# Kernels made of others


class Function(Kernel):
    """A user's plain function as a kernel."""

    function: Callable

    def __call__(self, x: PyTree, y: PyTree) -> Scalar:
        return call_traced(self.function, "kernel", x, y)


class Multiple(Kernel):
    """multiplier × base."""

    multiplier: Numbers | float
    base: Kernel

    def __call__(self, x: PyTree, y: PyTree) -> Scalar:
        return self.base(x, y) * self.multiplier

    def features(self, x: PyTree) -> PyTree:
        return self.base.features(x)

    def tile(self, a: PyTree, b: PyTree) -> Block:
        return self.base.tile(a, b) * self.multiplier

    def pair_sum(self, *arguments: PyTree, **options: Any) -> Scalar:
        return self.base.pair_sum(*arguments, **options) * self.multiplier

    def matvec(self, *arguments: PyTree, **options: Any) -> Array:
        return self.base.matvec(*arguments, **options) * self.multiplier

    def tiling(self, a: PyTree) -> Tiling:
        return self.base.tiling(a)

    def for_tiles(self) -> Kernel:
        return dataclasses.replace(self, base=self.base.for_tiles())

    def radial_form(self, d: int) -> RadialForm | None:
        if (form := self.base.radial_form(d)) is None:
            return None
        return form._replace(profile=lambda t: form.profile(t) * self.multiplier)

    def stein_tile(self, a: tuple, b: tuple) -> Block:
        return self.base.stein_tile(a, b) * self.multiplier

    def svgd_tile(self, a: WeightedRows, b: WeightedRows) -> tuple[Points, Points]:
        return jax.tree.map(lambda part: part * self.multiplier, self.base.svgd_tile(a, b))


class _OfTwo(Kernel):
    """Two kernels, whose features are kept side by side if either has any."""

    left: Kernel
    right: Kernel

    def __call__(self, x: PyTree, y: PyTree) -> Scalar:
        return self.combine([self.left(x, y), self.right(x, y)])

    def features(self, x: PyTree) -> PyTree:
        return (self.left.features(x), self.right.features(x)) if has_features(self) else x

    def tile(self, a: PyTree, b: PyTree) -> Block:
        if has_features(self):
            return self.combine([self.left.tile(a[0], b[0]), self.right.tile(a[1], b[1])])
        return self.combine([piece.tile(a, b) for piece in self.pieces(count_coordinates(a))])

    def tiling(self, a: PyTree) -> Tiling:
        sides = zip((self.left, self.right), a if has_features(self) else (a, a), strict=True)
        sizes, _, direct, _ = zip(*(kernel.tiling(each) for kernel, each in sides), strict=True)
        # An accelerator fuses the sums for one distance, but may not those for several.
        several = any(direct) and (has_features(self) or not self.radial_form(count_coordinates(a)))
        return Tiling() if None in sizes or several else Tiling(min(sizes), direct=all(direct))

    def for_tiles(self) -> Kernel:
        return dataclasses.replace(self, left=self.left.for_tiles(), right=self.right.for_tiles())

    def radial_form(self, d: int) -> RadialForm | None:
        first, *others = self.pieces(d)
        return first if isinstance(first, RadialForm) and not others else None

    @abc.abstractmethod
    def combine(self, values: list[Array]) -> Array:
        """The sum, or the product."""

    def operands(self) -> list[Kernel]:
        """The kernels that are combined, from all levels of a chain of sums or of products."""
        kind, sides = Sum if isinstance(self, Sum) else Product, (self.left, self.right)
        return [
            k for side in sides for k in (side.operands() if isinstance(side, kind) else [side])
        ]

    def pieces(self, d: int) -> list[Kernel | RadialForm]:
        """The operands, with those that are radial in one distance as a single form."""
        forms, others = [], []
        for kernel in self.operands():
            if (form := kernel.radial_form(d)) is not None and form.lengths.ndim == 0:
                forms.append(form)
            else:
                others.append(kernel)
        return [*([merge_forms(forms, self.combine)] if len(forms) > 1 else forms), *others]


class Sum(_OfTwo):
    def combine(self, values: list[Array]) -> Array:
        return add_up(values)

    def pair_sum(self, *arguments: PyTree, **options: Any) -> Scalar:
        return self._whole_sum("pair_sum", *arguments, **options)

    def matvec(self, *arguments: PyTree, **options: Any) -> Array:
        return self._whole_sum("matvec", *arguments, **options)

    def _whole_sum(self, method: str, *arguments: PyTree, **options: Any) -> Array:
        """In one pass over the pairs, unless a term has a way of its own."""
        if any(overrides(type(term), method) for _, term in terms_of(self)):
            return add_up(getattr(k, method)(*arguments, **options) for k in self.operands())
        return getattr(Kernel, method)(self, *arguments, **options)

    def stein_tile(self, a: tuple, b: tuple) -> Block:
        return add_up(piece.stein_tile(a, b) for piece in self.pieces(count_coordinates(a[0])))

    def svgd_tile(self, a: WeightedRows, b: WeightedRows) -> tuple[Points, Points]:
        parts = [piece.svgd_tile(a, b) for piece in self.pieces(count_coordinates(a.features[0]))]
        return add_up(part[0] for part in parts), add_up(part[1] for part in parts)


class Product(_OfTwo):
    def combine(self, values: list[Array]) -> Array:
        return reduce(operator.mul, values)

    def tiling(self, a: PyTree) -> Tiling:
        return super().tiling(a) if self.radial_form(count_coordinates(a)) else Tiling()

    def stein_tile(self, a: tuple, b: tuple) -> Block:
        return (self.radial_form(count_coordinates(a[0])) or super()).stein_tile(a, b)

    def svgd_tile(self, a: WeightedRows, b: WeightedRows) -> tuple[Points, Points]:
        return (self.radial_form(count_coordinates(a.features[0])) or super()).svgd_tile(a, b)


class ZeroMeanSum(Sum, ZeroMeanKernel):
    def magnitudes(self, a: PyTree) -> Float[Array, " n"]:
        left, right = a if has_features(self) else (a, a)
        return magnitudes_of(self.left, left) + magnitudes_of(self.right, right)


class ZeroMeanMultiple(Multiple, ZeroMeanKernel):
    def magnitudes(self, a: PyTree) -> Float[Array, " n"]:
        return magnitudes_of(self.base, a) * self.multiplier


def magnitudes_of(k0: Kernel, a: PyTree) -> Float[Array, " n"]:
    """`ZeroMeanKernel.magnitudes`, also of a plain function that stands for a k₀."""
    return k0.magnitudes(a) if isinstance(k0, ZeroMeanKernel) else abs(k0.diagonal(a))


def as_kernel(kernel: object, name: str = "kernel") -> Kernel:
    """A Kernel from a Kernel or a plain function."""
    if isinstance(kernel, type):
        raise TypeError(f"{name} is the class {kernel.__name__}; call it to make a kernel")
    return kernel if isinstance(kernel, Kernel) else Function(as_function(kernel, name))


def as_part(kernel: object) -> Kernel:
    """A Kernel that may stand inside another."""
    if (kernel := as_kernel(kernel)).must_be_outermost:
        raise ValueError(
            "a Whitened kernel must be outermost; combine the bases first, "
            "as in Whitened(k1 + k2, mean, factor)"
        )
    return kernel


def terms_of(kernel: Kernel) -> list[tuple[Numbers | float, Kernel]]:
    """The kernel as a sum of multiples of others."""
    if isinstance(kernel, Sum):
        return terms_of(kernel.left) + terms_of(kernel.right)
    if isinstance(kernel, Multiple):
        return [(kernel.multiplier * weight, term) for weight, term in terms_of(kernel.base)]
    return [(1.0, kernel)]


def parts_of(kernel: Kernel) -> list[Kernel]:
    """The kernels that remain when all sums, multiples and products are taken apart."""
    if isinstance(kernel, Sum | Product):
        return parts_of(kernel.left) + parts_of(kernel.right)
    return parts_of(kernel.base) if isinstance(kernel, Multiple) else [kernel]
