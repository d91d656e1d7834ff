"""The fitted constants of the cube's searches. Effort is counted in work, so a seed repeats."""


class Annealing:
    """Of the L2 discrepancies. Fitted to the sets of benchmarks/cube.py, from 2-d to 5-d."""

    # Evaluations of the factor: about half a minute.
    WORK = 3.5e10
    # A step costs as much as if there were this many more points.
    OVERHEAD = 100
    # A set gets between so many steps, and a small one gains nothing past a + b n of them.
    FEWEST_STEPS, MOST_STEPS, USEFUL_STEPS = 30, 16_000, (2000, 200)
    # Scoring one batch of lattices is worth so many steps; each coordinate tries so many
    # generators.
    STEPS_PER_BATCH, MOST_BATCHES, SHIFTS, GENERATORS = 80, 50, 3, 64
    # One start, and one cooling, for every a + b n steps; with too few steps noise only does harm.
    STEPS_PER_START, MOST_STARTS = (600, 2), 12
    STEPS_PER_COOLING, MOST_COOLINGS, FEWEST_TO_COOL = (800, 10), 8, 1000
    # The temperatures of the first cooling and the last. Each is cold for this last share of its
    # steps.
    HEATS, COLD_SHARE = (0.2, 0.05), 0.1
    # Kinks are rounded over at most WIDEST/√n, or over one more gap of 1/n for every so many steps:
    # points that pass many neighbours need many steps to settle again.
    WIDEST, STEPS_PER_GAP = 0.25, 50
    # The width shrinks slowly by this factor; then, in so many steps, to this share of a gap.
    SHRINK, SHARPENING_STEPS, SHARP = 5, 100, 0.01
    # Polishing takes at most so many steps, at this share of a gap.
    POLISH_STEPS, POLISH_WIDTH = 300, 1e-3
    # The least and the most momentum. In between, it lasts this share of the steps that are left.
    MOMENTA, MEMORY = (0.5, 0.97), 0.1
    # The search has converged if its last round changes D² by less than this share.
    SETTLED = 2e-3


class Plane:
    """Of the star discrepancy in the square, where t is n times that discrepancy."""

    # Boxes tested: about ten seconds. Any try costs as much as OVERHEAD more.
    WORK, OVERHEAD = 6e8, 25_000
    # Past so many points a try leaves the cache, and takes more passes.
    LARGE = 500
    # A small set gains nothing from more tries than this for each point.
    TRIES_PER_POINT = 1000
    # A gain in t below this is not worth looking for, and a bisection stops at the next.
    GAIN, RESOLUTION = 1e-5, 1e-9
    # The mean rise in t that a swap may bring: enough to leave a local minimum, and to come back.
    HEAT = 0.01
    # Bellman and Ford's method needs two or three passes; one that takes so many counts as a
    # failure.
    PASSES = 60


class Balance:
    """Of the star discrepancy in three or more dimensions."""

    # Boxes visited: about fifteen seconds. A step costs OVERHEAD more, and a sweep of the grid one
    # for every CELLS_PER_BOX cells.
    WORK, OVERHEAD, CELLS_PER_BOX = 4e8, 5000, 3
    # The first share of the work goes on new starts, and the rest on the best of them.
    ROUNDS_PER_POINT, STARTING = 50, 0.4
    # Boxes with less than this share of the largest error do not become the worst in one round.
    WATCHED, MOST_BOXES = 0.25, 100_000
    # The soft maximum's first and last sharpness, in units of 1/D*; and the descent between them.
    SHARPNESS, STEPS, MOMENTUM = (15, 600), 100, 0.8
    # In a round, no coordinate moves further than this share of the range of the errors watched.
    REACH = 0.3
    # Boxes this far below the soft maximum, in its exponent, are skipped; the least curvature holds
    # still a coordinate that bounds no other box.
    NEGLIGIBLE, LEAST_BEND = -12, 1e-4
    # A round that gains less than this share has settled.
    SETTLED = 0.005
    # To try another order, about SHAKEN points move by about SHAKE ranks.
    SHAKE, SHAKEN = 1.5, 2.0
    # The centred L2 search gets this share of its usual effort, and measuring lattices so many
    # cells.
    CENTRED_EFFORT, LATTICE_CELLS = 0.25, 1e9
