"""Optimised points in the unit cube against the best posted sets, as a Markdown table.

Run `MDQ_DATA=<folder> python -m benchmarks.cube`, with `--d` and `--n` for a part of the table.
"""

import argparse
import csv
import os
import time
from pathlib import Path

import numpy as np
from scipy.stats import qmc

import mdq
from mdq import cube, kernels

COLUMNS = ["d", "n", "L2-star", "÷ MPMC", "Sobol ÷ MPMC", "seconds"]


def read_posted(path):
    """MPMC's L2-star and the best star discrepancies, each by (d, n)."""
    with open(path) as file:
        rows = list(csv.DictReader(file))

    def values(column, wanted):
        return {(int(r["d"]), int(r["n"])): float(r["value"]) for r in rows if r[column] == wanted}

    return values("source", "MPMC"), values("measure", "star")


def l2_star(points):
    return qmc.discrepancy(points, method="L2-star")


def measure(d, n, mpmc):
    """One row of the table. The time includes compilation."""
    start = time.perf_counter()
    result = mdq.quantise(mdq.Uniform(np.zeros(d), np.ones(d)), n, kernel=kernels.L2Star())
    points = np.asarray(result.points, dtype=float)
    seconds = time.perf_counter() - start
    ours = l2_star(points)
    sobol = np.median([l2_star(cube.sobol(n, d, key=seed)) for seed in range(9)])
    return [
        d,
        n,
        f"{ours:.6f}",
        *(f"{value / mpmc:.3f}" if mpmc else "" for value in (ours, sobol)),
        f"{seconds:.1f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--d", type=int, nargs="+", default=[2, 3, 4, 5], help="dimensions")
    parser.add_argument("--n", type=int, nargs="+", help="numbers of points")
    options = parser.parse_args()
    path = Path(os.environ.get("MDQ_DATA", "")) / "records" / "best_known.csv"
    if not path.is_file():
        parser.error("set MDQ_DATA to the folder that holds records/best_known.csv")
    mpmc = read_posted(path)[0]

    print("|", " | ".join(COLUMNS), "|\n" + "|--:" * len(COLUMNS) + "|")
    for d in options.d:
        for n in options.n or [32, 64, 128, 256, 512, 1024]:
            row = measure(d, n, mpmc.get((d, n)))
            print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    main()
