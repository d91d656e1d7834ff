"""The fitted constants of the engine and the descents. This module imports nothing."""

# Tiles and batches

# A tile's edge: small enough for a CPU's cache, and large enough to fill an accelerator.
TILE = {"cpu": 384, "accelerator": 4096}
# In float32 a larger one fits, and the matrix products gain from it.
PRODUCT_TILE = {"cpu": 576, "accelerator": 4096}
# The numbers that one batch of a user's function may make: 128 MiB or 1 GiB in float64.
BATCH = {"cpu": 2**24, "accelerator": 2**27}
# Up to so many coordinates, differences are faster than matrix products.
DIRECT_DIMENSIONS = 5
# The most that a squared distance, in lengthscales, may lose to products; by bytes in a number.
DISTANCE_LOSS = {4: 1e-4, 8: 1e-10}
# Sums over coordinates are written out up to so many, past which compiling takes too long.
UNROLL_COLUMN, UNROLL_TILE, UNROLL_LOOP = 64, 16, 8
# A sample up to so many times the points' number is pooled with them. A larger one is not, since a
# gradient in the points would then be taken for all of its pairs too.
POOLED = 2
# Work of up to so many matrix entries is not optimised: it then runs for up to 50 ms in place of
# 10, and compiles a second sooner.
SMALL_SUM = 5e6

# The door

PROBED_ROWS = 64  # Enough to find the bulk of the data, or to catch an indefinite kernel.
FAR_FROM_ZERO = 16  # In interquartile ranges: further out, float32 loses four bits to the offset.
CUBE_SLACK = 1e-6  # A point on a face may be rounded this far outside it.
# Past so many coordinates a product over them nears float32's limits, and is rescaled.
LONG_PRODUCT = 32

# Descents

CHUNK_SECONDS = 0.3  # How long compiled code runs between chances for Ctrl-C and the progress bar.
SHARED_CHUNK = 50  # In steps, for processes that share a mesh and so cannot time their own.
HISTORY_ROOM = 1024  # Room is rounded up from here, so that a new step limit seldom compiles.
LBFGS_MEMORY = 10
ARMIJO, CURVATURE = 1e-4, 0.9  # The usual constants of the weak Wolfe conditions.
STRETCH, SHRINK = 4.0, 0.3  # A trial step grows fourfold, or moves this far into its bracket.
TRIALS = 24  # Enough to shrink a step by 1e-12. After half of them, any decrease will do.
FIRST_MOVE = 0.02  # In whitened units: well below the spacing of points, as the search can stretch.
PATIENCE = {"L-BFGS": 10, "Optax": 50}  # The steps over which progress is judged.
FLAT_GRADIENT = 1e-4  # Of the first squared gradient. Above it, slow progress may be a small rate.
