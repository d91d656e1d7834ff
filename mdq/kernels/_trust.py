"""What is known of a kernel from its parts, with no need to try it."""

import math

from mdq.core._kernel import Kernel, parts_of, terms_of
from mdq.kernels._base import Polynomial
from mdq.kernels._cube import (
    Anchored,
    CentredL2,
    CubeKernel,
    L2Star,
    Periodic,
    Rescaled,
    WrapAround,
)
from mdq.kernels._radial import IMQ, Energy, Gaussian, Matern, RadialKernel, Wendland
from mdq.kernels._sliced import Sliced

_DEFINITE = (Gaussian, IMQ, Matern, Wendland, Polynomial, Rescaled)
_DEFINITE += (Anchored, CentredL2, L2Star, Periodic, WrapAround)


def _unsliced(kernel: Kernel) -> Kernel:
    return kernel.base if type(kernel) is Sliced else kernel


def is_trusted(kernel: Kernel) -> bool:
    """Whether a kernel is positive definite. Energy is so for weights of sum zero, on its own."""
    return all(
        type(_unsliced(term)) is Energy
        or all(type(_unsliced(part)) in _DEFINITE for part in parts_of(term))
        for _, term in terms_of(kernel)
    )


def is_plain(kernel: Kernel, kind: type[Kernel]) -> bool:
    """Whether a kernel is of a kind, and no subclass has changed the formula of that kind."""
    return isinstance(kernel, kind) and type(kernel).__call__ is kind.__call__


def is_stationary(kernel: Kernel) -> bool:
    """Whether the kernel is known to depend on x − y alone."""
    return all(is_plain(_unsliced(part), RadialKernel) for part in parts_of(kernel))


def has_cube(kernel: Kernel) -> bool:
    """Whether the kernel is defined on the unit cube alone."""
    return any(isinstance(part, CubeKernel) for part in parts_of(kernel))


def needs_unit_sum(kernel: Kernel) -> bool:
    """Whether the kernel is positive definite only for weights that sum to one."""
    return any(isinstance(_unsliced(part), Energy) for part in parts_of(kernel))


def cost_of_pair(kernel: Kernel, d: int) -> float:
    """Roughly, in entries of a matrix product; unknown, so infinite, for a user's own code."""
    parts = parts_of(kernel)
    if not is_trusted(kernel) or any(part.is_near_linear() for part in parts):
        return math.inf
    by_products = [
        isinstance(part, Polynomial) or (isinstance(part, RadialKernel) and not part.has_kink())
        for part in parts
    ]
    has_products = len(parts) > len(terms_of(kernel))
    return sum(1 if fast else d for fast in by_products) * (d if has_products else 1)
