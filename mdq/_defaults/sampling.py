"""The fitted constants of sampling, fitting to draws and checking. This module imports nothing."""

# Finding modes

SEARCH = 0.15  # The share of a budget for finding the first mode, and again for the others.
CLIMB = (2, 5, 15, 40, 100, 300, 500, 500)  # L-BFGS steps between fresh looks at the widths.
VALLEY = 1.5  # Chains cross a dip in log p that is shallower than this without noticing.
NEGLIGIBLE = 12.0  # Laplace may misjudge a mass by several nats, but not by enough to lose 1%.
NECK = 3.0  # A peak with this much less log-mass than the slope below it is a funnel's neck.
MOST_MODES, MOST_MISSES = 48, 3  # Misses are climbs that find nothing new, for each mode known.
SCOUTS, SCOUT_STEPS = 768, 60  # The scouts are divided by √d, as each is dearer and finds less.
PARTIES = 4  # They go in so many parties, so that a small budget can pay for one.
LOOKS = 32  # Later parties look at so many places for each scout, and send half to the oddest.
HOME = 3.0  # A scout within so many widths of a peak has come home.
MORE_LOOKS, NEAR_MODES = 12_000, (1, 4)  # A party's looks among known modes, and how far out.
LUCKY = 1  # If so few scouts reached a mode, others as hard to find were probably missed.
LAYERS = (1e-4, 1e4, 48)  # A spike or slab is sought at so many multiples of a peak's width.
NEAR_MODE, NEAR_POSITION = (2, 50), (1, 20)  # Where they start: in widths, and in the user's units.
RUNAWAY = 1e12  # Chains so many widths from their mode have found no end to the density.
CLAIM = 1e-8  # A mode claims nothing beyond where its normal approximation has this much left.
# Chains need no help to pass between modes if, in the last of their warm-up, this share of them
# visit each, and which mode they are in has this ESS for each draw.
VISITORS, MIXING_WELL = 0.25, 0.08

# Chains

CHAINS = 32  # Enough to fill a vector unit and to see a disagreement; each pays for a warm-up.
CHAINS_IN_TURN = 16  # For a model outside JAX, which gains nothing from a batch.
BUDGET_PER_CHAIN = 2500  # A warm-up and some draws. A smaller budget gets fewer chains.
BUDGET = 3_000_000  # The default, for up to 400 points: several times what NUTS needs when hard.
WARM_UP = (6, 8, 12, 20, 32, 48)  # Transitions between changes of coordinates.
ACCEPTANCE = 0.82  # The usual aim of 0.8, and a little for the chains that draw a long step.
TUNING = 16  # The step size adapts for this many transitions after each change of coordinates.
LONGEST_STEP, MOST_LEAPS = 0.8, 64  # On N(0, I), leapfrog is unstable beyond a step of 2.
JITTER = 3.0  # The Weibull shape of a step's size: seldom twice the typical one, often half.
STEEP = 1.5  # Steps shorten where the score is this many times as long as a normal's.
DIVERGENCE = 1000.0  # The rise in energy that Stan calls a divergence.
STUCK = 0.45  # A chain that moves this much less often than the rest is restarted, in warm-up.
BLOCKED, LESSONS = 0.005, 3  # With more divergences, chains turn wary and start again, so often.
FINER, EVERY = 4, 5  # Wary chains take steps so many times shorter, in one transition of so many.
FORAYS, STAGES = 8, (24, 24, 24, 24)  # From a cliff chains set out so often, in such transitions.
SLOW, FEW_LEAPS = 0.15, 4  # Chains with less ESS for each draw, or more leaps, learn again.
PATIENCE = 2000  # A model that raises at so many points in a row is broken, not merely far out.

# How many draws

ENOUGH, WANTED = 28, 80  # The ESS for each point. The draws add 1/28 or 1/80 to the energy.
CHEAP = 700  # The gradients for each point that the higher ESS may cost, in few dimensions.
ESS_PER_CHAIN = 25  # With less, R-hat is high even for chains that mix.
SLOWEST = 2  # The slowest coordinate may have an ESS this many times too low.
DRAWS_PER_COORDINATE = 100  # With fewer, noise in the covariances shows in the energy.
MOST_NUMBERS = 2e7  # The draws of one mode hold at most so many, which is 160 MB.
HELD_OUT = 0.25  # The share of the draws, the last of each chain, that only judges the points.
LEAST_SHARE = 0.02  # Even a smaller mode gets this share of the ESS.
BRIDGE = 16_384  # Fresh points that weigh the modes, to a fraction of a point in a hundred.

# The transport

LEARNING_ROWS = 1500  # And six for each coordinate. More hardly improve the fit.
KNOTS = (-1.2, 0.0, 1.2)  # Where a bend may change its slope, in the driver's sds.
BEYOND = (1.0, 2.5)  # How far past the draws a bend must behave, in those sds.
ROUNDS = 5  # Of the alternation between a bend's shifts, scales and axes.
MOST_BENDS = 12  # Each costs about as much as a cheap model's gradient.
NEARLY_NORMAL = 0.8  # A misfit with less variance along every axis costs less than a bend would.
FEW, RIVALS = 24, 3  # Among so few coordinates a driver may not stand out, so several are tried.
WORTH_A_BEND = 0.08  # The least fall in the log misfit, on draws that the bend has not seen.
WORTH_AN_AXIS = 0.03  # An axis whose misfit falls by a smaller share is left straight.
OUTLIER = 8.0  # Rows beyond this multiple of the median squared length are pulled in to it.

# Stein's identity on draws

ROWS_PER_CONTROL = 25  # Each control adds noise of its own, about one draw's worth.
MOST_CONTROLS = 240  # All the covariances up to d = 20. More cost time, and gain little.
FALSE_ALARM = 1e-4  # How often the identity may seem to fail on draws that are right.
VIOLATION = 0.1  # A mean control below this share of its sd is no fault, however sure.
TAIL, CLIFF = 0.05, 0.5  # If this share of the draws falls so short, about 2% of the mass is lost.
FEWEST_DRAWS = 10  # Fewer distinct draws have no shape to learn.
SCORED_DRAWS = 2048  # Of a run's draws, enough to test them and to learn their shape.

# Fitting points to draws

QUANTILES, REACH = 41, 3.4  # Each marginal is tabulated at so many normal scores, out to here.
END_CELLS = 6  # Further out, its slope is that across so many cells, about one normal score.
QUANTILE_NOISE = 0.035  # That of a few thousand draws, in normal scores.
# The cost of moments as far off as those of random points, whose energy costs 1: in normal scores,
# in the user's coordinates, and in the sampler's.
MOMENT_COSTS = (4.0, 2.0, 0.5)
STIFF = 20  # Past so many coordinates the costs fall as 1/d: correlated moments stall the descent.
ENERGY_ROWS, ROWS_PER_POINT, PAIRS_PER_STEP = 4096, 8, 8e6  # The draws that the energy sees.
CACHED = 2**16  # Distances in a block that stays in a core's cache.
SMOOTH = 1e-2  # Distances are rounded off below this, so that the objective has no kink.
NOISE_FLOOR = 0.15  # For the draws' noise, progress is judged against the fit's value plus this.
NUDGE = 0.05  # In sds: enough for equal starting points to feel each other.
STRAY = 3.0  # A point this far below the lowest draw's log-density has left the mass.
MANY_POINTS = 400  # From here on KSD is quicker than the draws, and finer where it passes.
WIDENING = 1.15  # KSD draws a tail in readily but is slow to push one out, so it starts wide.

# The check

# In units of 1/√n, which is the error of a mean of n random draws. The worst of 150 such means
# stays below the first, and their worst sd is typically below the second.
SINGLE_MEAN, SD = 4.0, 2.5
RARE = 1e-3  # How often the draws' own Monte Carlo error may fail points that are right.
UNLUCKY = 0.02  # The share of random sets that a lenient check fails on each measure.
R_HAT = 1.05  # Above this, chains disagree by more than a third of a standard deviation.
LEAST_ESS = 2.5  # For each point. Points fitted to fewer draws may be worse than random ones.
DIVERGENT = 0.01  # A larger share of divergences suggests mass that the chains cannot reach.
PAIRS_PER_CHECK = 1e8  # Distances that a check may compute for each term: a third of a second.
TRUSTED_ESS = 400  # Trusted draws count as at least so many, as their order may mean nothing.
