"""The parts that every method is built from: kernels of mean zero, their sums, picks and weights.

For points x_i with weights w_i, a kernel discrepancy is D² = wᵀ K₀ w, where the kernel k₀ has mean
zero under the target. Everything here is plain JAX. It works under `jit`, `vmap` and `grad`,
chooses nothing for you, and never warns. Points are an (n, d) array, or any pytree with a leading
axis n that the kernel understands.
"""

from mdq.core._herding import herd
from mdq.core._kernel import ZeroMeanKernel
from mdq.core._sums import gram, matvec, squared_discrepancy, svgd_direction
from mdq.core._weights import optimal_weights
from mdq.core._zero_mean import centred, stein

__all__ = [
    "ZeroMeanKernel",
    "centred",
    "gram",
    "herd",
    "matvec",
    "optimal_weights",
    "squared_discrepancy",
    "stein",
    "svgd_direction",
]
