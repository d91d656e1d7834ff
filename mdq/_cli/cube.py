"""The command that spreads points over the unit cube."""

from argparse import Namespace

import numpy as np

import mdq
from mdq._cli.output import say, write_table
from mdq._cli.parser import CUBE_KERNELS


def cube(args: Namespace) -> None:
    """Write the points, under the names x1, x2, …."""
    target = mdq.Uniform(np.zeros(args.d), np.ones(args.d))
    kernel = getattr(mdq.kernels, CUBE_KERNELS[args.kernel])()
    result = mdq.quantise(target, args.n, kernel=kernel, key=args.seed)
    points = np.asarray(result.points).reshape(args.n, args.d)
    write_table(args.output, [f"x{j + 1}" for j in range(args.d)], points.tolist())
    say(f"{args.n} points in [0, 1]^{args.d}; {args.kernel} discrepancy {result.discrepancy:.4g}.")
