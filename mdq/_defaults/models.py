"""The constants by which an imported model is started and verified."""

# Where the density is not finite at a model's own start, try as many points in the same box as
# NumPyro's `init_to_uniform` does.
START_TRIES = 100
START_RANGE = 2.0

# A simplex or a Cholesky factor that was saved with four digits still meets its constraint.
CONSTRAINT_TOLERANCE = 1e-3

# The round trip is tried at a few random points, since the start itself is often symmetric. They
# are near enough for a long simplex or a large Cholesky factor to keep its digits in float32.
PROBES = 4
PROBE_SPREAD = 0.25
# Well above rounding in float32, and well below what a wrong transform does at that spread.
ROUND_TRIP_TOLERANCE = 0.01
# A site that moved by fewer floating-point steps than this, as one between 1e6 and 1e6 + 1 does in
# float32, cannot meet that tolerance whatever its transform.
RESOLVED_STEPS = 1000

# The searches for the likeliest value of each angle start this far round the circle. None is a
# quarter turn, where a symmetric density may be flat.
ANGLE_STARTS = (1.0, 3.0, -1.0)

# Draws in the right order lose log-density when reversed, on average, and arbitrary points gain as
# often as they lose. They are suspect if this share of them gain, and typically by this much.
REVERSED_SHARE = 0.75
REVERSED_GAIN = 0.25
