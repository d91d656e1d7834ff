"""The fitted constants of `thin` and `reweight`, each with its reason."""

# Herding toward a sample is exact up to so many rows, whose pairs take about a second.
EXACT_ROWS = 50_000
# Past that, picks come from a pool of so many rows, or so many for each pick if that is more.
# The pool's own error then adds a few per cent to the squared error of the picks.
POOL_ROWS, POOL_ROWS_PER_PICK = 32_768, 16
# The pool is reweighted to have the kernel mean of all rows at so many places. The pass over all
# rows costs in step with this, and more gain little.
LANDMARKS = 512
# The ridge of that solve, over the matrix's mean diagonal: it keeps the new weights small.
LANDMARK_RIDGE = 1e-3
# Swapping sweeps that follow a default kernel's greedy pass. They halve the error in smooth
# functions; more gain little.
SWEEPS = 3
# Rows that fit a default kernel.
FITTING_ROWS = 4096
# Whitening may narrow separate modes so many times. Past that, points in them fall on a line.
MOST_FLATTENING = 8

# Draws that judge the picks: so many, or so many for each pick, up to a third of a second's worth.
JUDGES, JUDGES_PER_PICK, MOST_JUDGES = 8192, 16, 16_384
# Fewer picks than this are so coarse that they need only be no worse than unlucky random ones.
FEW_PICKS = 30
# A coordinate is not judged if one value has this share: even random picks often miss the rest.
NEARLY_CONSTANT = 0.8

# Rows that find the modes and their shapes: so many, and so many more for each coordinate.
SURVEY, SURVEY_PER_COORDINATE = 1500, 20
# Surveyed rows are linked if each is among so many nearest to the other. With fewer, chance cuts a
# mode on a line in two. A group of fewer rows than the second figure is no evidence of a mode.
NEIGHBOURS, SMALLEST_MODE = 20, 8
# Before linking, rows step uphill by this share of the way to a normal mode's centre.
UPHILL = 0.5
# In a mode, scores point both ways; in a burn-in, fewer than this share, and this number, oppose
# their mean.
OPPOSED, FEWEST_OPPOSED = 0.1, 3
# The gap between two modes' means, in their standard deviations. A normal cut in two gives 2.7.
DISTINCT, FAR_APART = 3.8, 5.5
# Along any line, a whole mode has Cov(x, −score) = 1, and the tip of a curved arm has about 0.
PULL = 0.25
# Rows beyond so many radii of a mode's bulk are too far out for a tilt to judge.
REACH = 2.5
# The reach doubles while this share of the scores there point outward.
OUTWARD = 0.25
# Far rows are too many if they take a sum that should be zero so many standard errors below it.
SIGNIFICANT = 3.0
# Far rows lie to one side if the mean of their directions is so long.
ONE_WAY = 0.7

# The test functions: so many cones, and the first two powers, which count half as much.
CONES, POWERS = 200, 0.5
# Up to so many coordinates the powers include products of two, which see correlations.
CROSSED_DIMENSIONS = 16
# Draws are left as they are if their squared error is below this share of that of n random draws.
NEGLIGIBLE = 0.03
# A pool's squared error is seldom over three times 1 / its rows, which says nothing of the rest.
POOL_LUCK = 3
# The price of uneven weights: about the squared error of well-placed points over that of random.
UNEVEN = 0.1
# The most tilts, each in a better unit than the last; and the most Newton steps in each.
TILTS, NEWTON_STEPS = 5, 30
# N draws are expected to be mended as far as the error of N over this many random ones.
ROWS_PER_EXACT_DRAW = 10
# Mending has failed if the squared error left is over so many times that of n random draws: over
# all test functions, where draws that cover the target leave a quarter of it; or in the worst one.
UNMENDED, WORST_UNMENDED = 0.15, 3.0
# With fewer draws than this to go by, those limits widen in step: so few are always coarse.
FEW_EXACT_DRAWS = 20

# The cost of a pick from the wrong group: above any other, and within float32's range.
LAST_RESORT = 1e15
# Rows in each block of an argmin.
BLOCK = 256
# Picking looks ahead from so many rows and coordinates. Below, it would not repay its compilation;
# and in few dimensions a plain pass is cheap, and the best row is too seldom on the shortlist.
AHEAD_ROWS, AHEAD_DIMENSIONS = 32_768, 34
# It then guesses so many picks from so many rows, and finds their columns in strips that stay in
# the cache. Each figure divides the one before it, but for the first.
GUESSES, SHORTLIST, STRIP = 24, 4096, 2048
# A job that reads fewer numbers than this takes under a tenth of a second even if it is compiled
# hastily, which saves more. Setting out the candidates counts as so many reads of each.
SMALL_WORK, WORK_TO_BEGIN = 10_000_000, 50

# Points up to which weights are solved densely; and entries up to which a sparse matrix is held.
DENSE_LIMIT, SPARSE_LIMIT = 5000, 20_000_000
# Past the dense limit, the preconditioner's rank; less where it would hold over so many numbers.
RANK, MOST_HELD = 2000, 2**26
# The most products with the whole matrix; with its low-rank stand-in; and with a sparse one.
PRODUCTS, CHEAP_PRODUCTS, SPARSE_PRODUCTS = 40, 600, 2000
# Conjugate gradients stop at this relative residual. From so many points, where a product takes
# seconds, they also stop once three products gain less than this share of the squared discrepancy.
RESIDUAL, COSTLY_POINTS, STALL = 1e-6, 10_000, 0.012
# There they first try float32, whose weights stand if float64 agrees with their worth so closely.
AGREEMENT = 0.005
# The landmarks' ridge over the rounding errors' size: their matrix is inverted, not just solved.
LANDMARK_ROUNDING = 100
# No row's ridge is below this share of the median one, so that none is zero.
LEAST_SIZE = 1e-6
# The discrepancy is at its floor if the ridge makes up this share of its square.
FLOOR_SHARE = 0.25
# Weights whose sizes sum to more than this magnify noise enough to be told of.
MOST_GAIN = 100

# Rows in which an explicit kernel's result is searched for two modes; and the fewest that can tell.
SPLIT_ROWS, FEWEST_SPLIT_ROWS = 500, 20
# Modes that are not far apart are told of only if a share is off by this much.
SHARE_OFF = 0.15
# Scores point both ways if their mean is below so many of their standard deviations.
BOTH_WAYS = 0.8
