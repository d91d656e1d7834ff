"""Kernels: pytrees, called on two points as `k(x, y)`.

They compose as `k1 + k2`, `k1 * k2` and `2.0 * k`. Any plain function `k(x, y)` that is symmetric,
positive definite and written in JAX is accepted wherever a kernel is.
"""

from mdq.core._kernel import Kernel
from mdq.kernels._base import Polynomial
from mdq.kernels._cube import Anchored, CentredL2, L2Star, Periodic, WrapAround
from mdq.kernels._radial import IMQ, Energy, Gaussian, Matern, Radial, Wendland
from mdq.kernels._sliced import Sliced
from mdq.kernels._wrappers import Stein, Whitened

__all__ = [
    "IMQ",
    "Anchored",
    "CentredL2",
    "Energy",
    "Gaussian",
    "Kernel",
    "L2Star",
    "Matern",
    "Periodic",
    "Polynomial",
    "Radial",
    "Sliced",
    "Stein",
    "Wendland",
    "Whitened",
    "WrapAround",
]
