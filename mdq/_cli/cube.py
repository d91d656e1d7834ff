"""The command that spreads points over the unit cube."""

from argparse import Namespace

import numpy as np

import mdq
from mdq._cli.output import say, write_table
from mdq._cli.parser import CUBE_KERNELS


def cube(args: Namespace) -> None:
    """Write the points, under the names x1, x2, …."""
    if args.star:
        points = mdq.cube.minimise_star(args.n, args.d, key=args.seed)
        name, value = "star", mdq.star_discrepancy(points)
    else:
        target = mdq.Uniform(np.zeros(args.d), np.ones(args.d))
        name = args.kernel or "l2-star"
        kernel = getattr(mdq.kernels, CUBE_KERNELS[name])()
        result = mdq.quantise(target, args.n, kernel=kernel, key=args.seed)
        points, value = np.asarray(result.points).reshape(args.n, args.d), result.discrepancy
    write_table(args.output, [f"x{j + 1}" for j in range(args.d)], points.tolist())
    say(f"{args.n} points in [0, 1]^{args.d}; {name} discrepancy {value:.4g}.")
