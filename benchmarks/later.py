"""Later calls of the default job, in float64: `python -m benchmarks.later [REVISION | vmap]`.

Each time is the median of three calls after the first, with new keys, in a process of its own. With
a git revision, its package and this one run in turn. With vmap, twenty data sets are
quantised in one batch, and in two kinds of loop.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from jax.tree_util import Partial

import mdq
from benchmarks import hard, posteriors

TARGETS = "banana", "funnel", "centred_schools", "radon"


def seconds(work):
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began


def one_run(name):
    log_p, reference = getattr(hard, name)()
    target = mdq.Density(log_p, np.zeros(reference.shape[1]))
    times = [seconds(lambda k=k: mdq.quantise(target, 100, key=k).points) for k in range(4)]
    print(json.dumps(np.median(times[1:])))


def beside(revision):
    root = Path(__file__).parents[1]
    print(f"| target | {revision}, s | now, s | ratio |\n" + "|---" * 4 + "|")
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", revision, "mdq"], cwd=root)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        for name in TARGETS:
            command = [sys.executable, "-m", __spec__.name, "one", name]
            env = os.environ | {"PYTHONPATH": str(root)}
            before, now = (
                json.loads(subprocess.check_output(command, cwd=folder, env=env))
                for folder in (old, root)
            )
            print(f"| {name} | {before:.2f} | {now:.2f} | {before / now:.1f} |", flush=True)


def alone():
    print("| target | a later call, s |\n|---|---|")
    for name in TARGETS:
        taken = subprocess.check_output([sys.executable, "-m", __spec__.name, "one", name])
        print(f"| {name} | {json.loads(taken):.2f} |", flush=True)


def _regression(t, y, x):
    return posteriors.normal(y, x[0] + x[1] * t, x[2]) + posteriors.normal(x, 0, np.log(5))


def batched():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 50)
    data = rng.normal(size=(20, 1)) + t * rng.normal(size=(20, 1)) + rng.normal(size=(20, 50))

    def fit(y):
        return mdq.quantise(mdq.Density(Partial(_regression, t, y), np.zeros(3)), 100).points

    one, many = jax.jit(fit), jax.jit(jax.vmap(fit))
    ways = {
        "a loop of eager calls": lambda: [fit(y) for y in data],
        "a loop over `jit`": lambda: [one(y) for y in data],
        "`jit` of `vmap`": lambda: many(data),
    }
    print("| twenty data sets | first time, s | again, s |\n|---|---|---|")
    for name, work in ways.items():
        print(f"| {name} | {seconds(work):.1f} | {seconds(work):.1f} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    match sys.argv[1:]:
        case []:
            alone()
        case ["one", name]:
            one_run(name)
        case ["vmap"]:
            batched()
        case [revision]:
            beside(revision)
