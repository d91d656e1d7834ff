"""What tells chains from points, and when float32 is too coarse. This module imports nothing."""

# People run up to a few dozen chains, each of at least so many draws. A list of so few vectors of
# that length is far more often a list of chains than of points.
MOST_CHAINS, FEWEST_DRAWS = 32, 50
# Enough rows to see what a column of a table holds.
COLUMN_SAMPLE = 200
# Fewer whole numbers than this may fall in order by chance.
FEWEST_COUNTED = 10
# Rounding a point to float32 may move its unconstrained coordinates this far, and no further.
BLUR = 1e-3
