"""The colours and sizes of the pictures, and the grids on which their targets are found."""

# Each contour holds one of these shares of the target, and is a shade paler than the last.
MASSES = (0.25, 0.5, 0.75, 0.9, 0.99)
SHADES = ("#8fb8de", "#a9c9e6", "#c2d9ee", "#d9e8f5", "#edf4fa")
INK, RED, CURVE = "#14213d", "#d62828", "#4a86c0"

# Areas in square points. The markers share a fixed amount of ink, within what can be seen and what
# hides the contours, and a wild weight must not blot out the picture.
ALL_MARKERS, USUAL_AREAS, LARGEST_AREA = 2000, (5, 30), 300
PANEL_INCHES = 1.8  # Eight panels, the most that `pairs` shows unasked, still fit a wide screen.
MOST_PANELS = 8
BINS = 5, 40  # A histogram has √n bins, within these.
FEW_STEPS = 30  # A shorter history gets a dot at each entry.
FRAME_MILLISECONDS = 120

CELLS = 160  # Along each side of a grid: contours look smooth, and a model takes about a second.
# A grid is widened while a cell at its edge has this share of the peak density, and narrowed while
# all but this share of the mass lies in half of it. Each try changes it by half, at least.
NEGLIGIBLE, GRID_TRIES = 1e-3, 24
FLAT = 1.001  # Densities this close are equal, or rounding would draw patterns on a plateau.
# From so many draws, their convex hull shows the support's edge, even a slanting one.
HULL_DRAWS = 500
CONSTANT_SPREAD = 0.1  # The width at which a coordinate that never varies is drawn.
DRAWS = 4000  # For a target that must be sampled: 40 of them then lie outside the outer contour.
DRAWS_WORTH = 50  # The sampler runs as long as it would to place this many points.

HALO = 0.5  # The height of a density's peak above the unit circle.
OFF_CENTRE = 0.1  # Directions whose mean is shorter face no way, and are seen along the last axis.
