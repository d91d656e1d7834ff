"""The fitted constants of `mmd_test`."""

# Each coordinate is measured by the range between these quantiles, which heavy tails do not sway.
SPREAD = (0.1, 0.9)
# Lengthscales run from half the distance that 1% of pairs are within, which sees fine structure,
# to 1.5 times the median distance, which sees a shift. So many rows give those distances.
NARROWEST, WIDEST, MEASURED_ROWS = (0.01, 0.5), (0.5, 1.5), 500
# Neighbours differ by at most this ratio, across which power changes little; each costs as much.
RATIO, MOST_SCALES = 2.5, 7
# So many resamples are weighed in one pass: enough to hide the cost of the kernel's values.
BATCH = 500
# A sample is a chain if a row is nearer to the next than to the LAG-th next more often than not:
# by this share of the rows, and by so many standard errors.
LAG, CLOSER, CLOSER_ERRORS = 8, 0.15, 4.5
