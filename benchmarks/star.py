"""`minimise_star` against the best posted sets, Sobol's and the L2-star search, as Markdown tables.

Run `MDQ_DATA=<folder> python -m benchmarks.star`, with `--d` and `--n` for a part.
"""

import argparse
import os
import time
from pathlib import Path

import numpy as np

import mdq
from benchmarks.cube import read_posted
from mdq import cube, kernels


def ratios_to_others(n, d, ours):
    target = mdq.Uniform(np.zeros(d), np.ones(d))
    l2 = cube.star_discrepancy(mdq.quantise(target, n, kernel=kernels.L2Star()).points)
    sobol = np.median([cube.star_discrepancy(cube.sobol(n, d, key=seed)) for seed in range(9)])
    return [f"{ours / sobol:.2f}", f"{ours / l2:.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--d", type=int, nargs="+", default=[2, 3], help="dimensions")
    parser.add_argument("--n", type=int, nargs="+", help="numbers of points")
    options = parser.parse_args()
    path = Path(os.environ.get("MDQ_DATA", "")) / "records" / "best_known.csv"
    if not path.is_file():
        parser.error("set MDQ_DATA to the folder that holds records/best_known.csv")
    posted = read_posted(path)[1]

    for d in options.d:
        others = ["÷ best posted"] if d == 2 else ["÷ Sobol", "÷ L2-star search"]
        columns = ["d", "n", "star discrepancy", *others, "processor seconds"]
        print("\n|", " | ".join(columns), "|\n" + "|--:" * len(columns) + "|")
        sizes = [n for e, n in posted if e == d and n >= 30] or [16, 32, 64, 128, 256, 512]
        for n in options.n or sizes:
            start = time.process_time()
            points = cube.minimise_star(n, d)
            seconds, ours = time.process_time() - start, cube.star_discrepancy(points)
            ratios = (
                ratios_to_others(n, d, ours)
                if d > 2
                else [f"{ours / posted.get((d, n), np.nan):.4f}"]
            )
            print(
                f"| {d} | {n} | {ours:.6f} |", " | ".join(ratios), f"| {seconds:.0f} |", flush=True
            )


if __name__ == "__main__":
    main()
