"""What a kernel is, and how kernels combine."""

import abc
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from mdq._inputs.checks import as_count, as_finite, as_function, as_positive, call_traced, require
from mdq._stored import Stored
from mdq.core._arrays import Numbers, Scalar, Vector, namespace


class Kernel(eqx.Module, Stored):
    """The base class. Subclass it, with a `__call__`, for a kernel that has parameters.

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

    @abc.abstractmethod
    def __call__(self, x: PyTree, y: PyTree) -> Scalar:
        """The kernel's value at two points."""

    def __add__(self, other: Callable | int) -> "Kernel":
        if isinstance(other, int) and other == 0:  # The start of the built-in sum().
            return self
        return Sum(as_part(self), as_part(other))

    def __mul__(self, other: Callable | ArrayLike) -> "Kernel":
        if callable(other):
            return Product(as_part(self), as_part(other))
        return Multiple(as_positive(other, "a kernel's multiplier"), as_part(self))

    __radd__, __rmul__ = __add__, __mul__

    def is_differentiable(self) -> bool:
        """Whether the mixed second derivative may exist at equal points."""
        return True


KernelLike: TypeAlias = Kernel | Callable  # A plain function k(x, y) will do.


class Sum(Kernel):
    left: Kernel
    right: Kernel

    def __call__(self, x: PyTree, y: PyTree) -> Scalar:
        return self.left(x, y) + self.right(x, y)


class Product(Kernel):
    left: Kernel
    right: Kernel

    def __call__(self, x: PyTree, y: PyTree) -> Scalar:
        return self.left(x, y) * self.right(x, y)


class Multiple(Kernel):
    multiplier: Numbers
    base: Kernel

    def __call__(self, x: PyTree, y: PyTree) -> Scalar:
        return self.base(x, y) * self.multiplier


class Function(Kernel):
    """A user's plain function as a kernel."""

    function: Callable

    def __call__(self, x: PyTree, y: PyTree) -> Scalar:
        return call_traced(self.function, "kernel", x, y)


class Polynomial(Kernel):
    """(offset + x·y)^degree. It sees moments up to its degree, and nothing else.

    Args:
        degree: A whole number, 1 or more.
        offset: Zero or more.

    Example:
        >>> float(kernels.Polynomial(2)(1.0, 2.0))
        9.0
    """

    degree: int = eqx.field(static=True)
    offset: Numbers

    def __init__(self, degree: int, offset: ArrayLike = 1.0) -> None:
        self.degree = as_count(degree, "degree")
        offset = as_finite(offset, "offset")
        if offset.ndim:
            raise ValueError(f"offset must be a scalar; got shape {offset.shape}")
        self.offset = require(offset >= 0, offset, "offset", "zero or more")

    def __call__(self, x: PyTree, y: PyTree) -> Scalar:
        x, y = as_vectors(x, y)
        return (jnp.sum(x * y) + self.offset) ** self.degree


def as_kernel(kernel: object) -> Kernel:
    """A Kernel from a Kernel or a plain function."""
    if isinstance(kernel, type):
        raise TypeError(f"kernel is the class {kernel.__name__}; call it to make a kernel")
    return kernel if isinstance(kernel, Kernel) else Function(as_function(kernel, "kernel"))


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


def as_vectors(x: PyTree, y: PyTree) -> tuple[Vector, Vector]:
    """Two points, which may be scalars, lists or pytrees, as vectors of one length."""
    xp = namespace(x, y)
    x, y = (xp.concatenate([xp.ravel(a) for a in jax.tree.leaves(p)]).astype(float) for p in (x, y))
    if x.shape != y.shape:
        raise ValueError(f"x has {len(x)} coordinates but y has {len(y)}; pass two single points")
    return x, y
