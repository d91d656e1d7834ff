"""Pictures of point sets. They need matplotlib: `pip install matplotlib`."""

from mdq.plot._boxes import local_discrepancy
from mdq.plot._curves import convergence, rate
from mdq.plot._descent import descent
from mdq.plot._outputs import distribution
from mdq.plot._points import pairs, points

__all__ = ["convergence", "descent", "distribution", "local_discrepancy", "pairs", "points", "rate"]
