"""When float32 is too coarse. This module imports nothing."""

# Rounding a point to float32 may move its unconstrained coordinates this far, and no further.
BLUR = 1e-3
