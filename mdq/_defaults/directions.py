"""The fitted constants of the sphere."""

# A length may differ from 1 by this: float32, or six printed digits, stays well within it.
UNIT_SLACK = 1e-5
# Tempering so many particles gives the shares of far modes to about 0.02.
PARTICLES = 4096
# Thinning is toward so many, whose mean is right to about 0.01 sd.
REFERENCE_DRAWS = 16_384
# Arrangements of uniform points differ only in the discrepancy's later digits, so a descent there
# stops at this share of the usual tolerance.
PATIENCE = 1e-3
# Each rise in power spreads the log-weights by this sd, which keeps over half the particles.
TEMPERING = 0.7
# Random-walk steps after each rise, with one more for every two dimensions; and their acceptance.
WALKS, ACCEPTANCE = 6, 0.3
# IMQ lengthscales in units of the typical distance across a mode. The narrow term spaces points,
# and the wide one, times the third number, holds their spread. Placed one by one, points are
# thrown outward by a strong wide term. Both were fitted to von Mises–Fisher and Bingham laws.
TOGETHER, ONE_BY_ONE = (1.0, 3.0, 200.0), (0.7, 2.0, 1.0)
# Tempered draws count as so many independent ones. Points fail their check if their energy
# distance from them is this many times what independent draws would have.
EFFECTIVE_DRAWS, WORST_ENERGY = 300, 3.0
