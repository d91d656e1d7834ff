"""Recombination beside its peers: `python -m benchmarks.recombine [library ...]`.

Each library keeps the means of 20 values over a million rows, in float64 and in a new process.
"""

import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

ROWS, COLUMNS = 1_000_000, 10


def mdq():
    from mdq import recombine

    def call(values):
        result = recombine(values, values)
        return result.indices, result.weights

    return call


def coreax():
    from coreax import Data
    from coreax.solvers import TreeRecombination

    @jax.jit
    def call(values):
        found, _ = TreeRecombination().reduce(Data(values))
        return found.unweighted_indices, found.points.weights

    return call


def goodpoints():
    from goodpoints.jax.recomb_thin import compute_bfs_fast

    def call(values):
        weights, rows = compute_bfs_fast(np.vstack([values.T, np.ones(ROWS)]), np.ones(ROWS))
        return rows, weights[rows] / ROWS

    return call


def serve(name):
    jax.config.update("jax_enable_x64", True)
    x = np.random.default_rng(0).normal(size=(ROWS, COLUMNS))
    values, call, times = np.hstack([x, x**2]), globals()[name](), []
    for _ in range(3):
        start = time.perf_counter()
        rows, weights = map(np.asarray, call(values))
        times.append(time.perf_counter() - start)
    error = abs(weights @ values[rows] - values.mean(axis=0)).max()
    figures = f"{times[0]:.2f} | {min(times[1:]):.2f} | {np.count_nonzero(weights)} | {error:.0e}"
    print(f"| {name} | {figures} |")


def main(*names):
    from benchmarks.peers import python_for

    print("| library | first call, s | again, s | rows | largest error |")
    print("|---" * 5 + "|", flush=True)
    for name in names or ("mdq", "coreax", "goodpoints"):
        command = [python_for(name), "-m", "benchmarks.recombine", "serve", name]
        subprocess.run(command, cwd=Path(__file__).parents[1], check=True)


if __name__ == "__main__":
    serve(*sys.argv[2:]) if sys.argv[1:2] == ["serve"] else main(*sys.argv[1:])
