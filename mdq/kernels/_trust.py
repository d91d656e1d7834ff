"""Which kernels are known to be positive definite, and need no check."""

from mdq.kernels._base import Kernel, Polynomial, parts_of, terms_of
from mdq.kernels._cube import CubeKernel
from mdq.kernels._radial import Energy, Radial, RadialKernel


def is_trusted(kernel: Kernel) -> bool:
    """Whether a kernel is made of built-in ones alone. Energy is not safe inside a product."""
    known = RadialKernel | CubeKernel | Polynomial
    return all(
        isinstance(part, known)
        and not isinstance(part, Radial if part is term else Radial | Energy)
        for _, term in terms_of(kernel)
        for part in parts_of(term)
    )
