"""The unit cube: measures of evenness, classical point sets, and searches for better ones.

Everything here returns NumPy float64, whatever JAX is set to, and nothing can be traced.
"""

from mdq.cube._boxes import extreme_discrepancy, local_discrepancy
from mdq.cube._fill import fill_distance
from mdq.cube._minimise import minimise_star
from mdq.cube._sets import grid, halton, hammersley, kronecker, lattice, sobol
from mdq.cube._star import star_bounds, star_discrepancy, worst_box
from mdq.cube._variation import variation

__all__ = [
    "extreme_discrepancy",
    "fill_distance",
    "grid",
    "halton",
    "hammersley",
    "kronecker",
    "lattice",
    "local_discrepancy",
    "minimise_star",
    "sobol",
    "star_bounds",
    "star_discrepancy",
    "variation",
    "worst_box",
]
