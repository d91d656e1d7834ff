"""What a kernel is, and how kernels combine."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from mdq._inputs.checks import (
    Array,
    as_count,
    as_finite,
    as_function,
    as_positive,
    call_traced,
    namespace,
    require,
)


class Kernel(eqx.Module):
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

    @abc.abstractmethod
    def __call__(self, x: Any, y: Any) -> Array:
        """The kernel's value at two points."""

    def __add__(self, other: Any) -> "Kernel":
        if isinstance(other, int) and other == 0:  # The start of the built-in sum().
            return self
        return Sum(self._as_part(), as_kernel(other)._as_part())

    def __mul__(self, other: Any) -> "Kernel":
        if callable(other):
            return Product(self._as_part(), as_kernel(other)._as_part())
        return Multiple(as_positive(other, "a kernel's multiplier"), self._as_part())

    __radd__, __rmul__ = __add__, __mul__

    def _as_part(self) -> "Kernel":
        """This kernel, if it may stand inside another."""
        return self

    def _terms(self) -> list[tuple[Array, "Kernel"]]:
        """The kernel as a sum of multiples of others."""
        return [(1.0, self)]

    def _parts(self) -> list["Kernel"]:
        """The kernels that remain when all sums, multiples and products are taken apart."""
        return [self]

    def _is_differentiable(self) -> bool:
        """Whether the mixed second derivative may exist at equal points."""
        return True


class Sum(Kernel):
    left: Kernel
    right: Kernel

    def __call__(self, x: Any, y: Any) -> Array:
        return self.left(x, y) + self.right(x, y)

    def _terms(self) -> list[tuple[Array, Kernel]]:
        return self.left._terms() + self.right._terms()

    def _parts(self) -> list[Kernel]:
        return self.left._parts() + self.right._parts()


class Product(Kernel):
    left: Kernel
    right: Kernel

    def __call__(self, x: Any, y: Any) -> Array:
        return self.left(x, y) * self.right(x, y)

    def _parts(self) -> list[Kernel]:
        return self.left._parts() + self.right._parts()


class Multiple(Kernel):
    multiplier: Array
    base: Kernel

    def __call__(self, x: Any, y: Any) -> Array:
        return self.multiplier * self.base(x, y)

    def _terms(self) -> list[tuple[Array, Kernel]]:
        return [(self.multiplier * weight, term) for weight, term in self.base._terms()]

    def _parts(self) -> list[Kernel]:
        return self.base._parts()


class Function(Kernel):
    """A user's plain function as a kernel."""

    function: Any

    def __call__(self, x: Any, y: Any) -> Array:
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
    offset: Array

    def __init__(self, degree: int, offset: Any = 1.0) -> None:
        self.degree = as_count(degree, "degree")
        offset = as_finite(offset, "offset")
        if offset.ndim:
            raise ValueError(f"offset must be a scalar; got shape {offset.shape}")
        self.offset = require(offset >= 0, offset, "offset", "zero or more")

    def __call__(self, x: Any, y: Any) -> Array:
        x, y = as_vectors(x, y)
        return (self.offset + jnp.sum(x * y)) ** self.degree


def as_kernel(kernel: Any) -> Kernel:
    """A Kernel from a Kernel or a plain function."""
    if isinstance(kernel, type):
        raise TypeError(f"kernel is the class {kernel.__name__}; call it to make a kernel")
    return kernel if isinstance(kernel, Kernel) else Function(as_function(kernel, "kernel"))


def as_vectors(x: Any, y: Any) -> tuple[Array, Array]:
    """Two points, which may be scalars, lists or pytrees, as vectors of one length."""
    xp = namespace(x, y)
    x, y = (xp.concatenate([xp.ravel(a) for a in jax.tree.leaves(p)]).astype(float) for p in (x, y))
    if x.shape != y.shape:
        raise ValueError(f"x has {len(x)} coordinates but y has {len(y)}; pass two single points")
    return x, y
