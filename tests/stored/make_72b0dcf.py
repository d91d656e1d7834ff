"""Write this folder's pickle. Run it with the release whose pickles are to be kept readable."""

import gzip
import operator
import pickle
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import mdq
from mdq import kernels as K
from tests.reference import standard

jax.config.update("jax_enable_x64", True)
x = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))
named = {"a": x[:, 0], "b": x[:, 1:]}
kernels = {
    "Gaussian": K.Gaussian([1.0, 2.0]),
    "IMQ": K.IMQ(1.5),
    "IMQ with beta": K.IMQ(1.5, 0.3),
    "Matern": K.Matern(1.0, 2.5),
    "Wendland": K.Wendland(2.0, 2),
    "Energy": K.Energy(),
    "Radial": K.Radial(operator.neg, 2.0),
    "function": 2 * K.IMQ(1.0) + operator.matmul,
    "Polynomial": K.Polynomial(2),
    "combined": 2 * K.IMQ(1.0) + K.Gaussian(1.0) * K.Matern(1.0) + K.Polynomial(1),
    "Whitened": K.Whitened(K.IMQ(1.0), [1, 2], [[2, 0], [1, 3]]),
    "Stein": K.Stein(K.IMQ(1.0), standard),
    **{k.__name__: k() for k in (K.Anchored, K.CentredL2, K.L2Star, K.Periodic, K.WrapAround)},
}
normal, box = mdq.Normal([0, 1], [[1, 0.5], [0.5, 2]]), mdq.Uniform([0, 0], [1, 2])
targets = {
    "Normal": normal,
    "Uniform": box,
    "Empirical": mdq.Empirical(named, np.arange(12.0)),
    "Mixture": mdq.Mixture([mdq.Normal([0, 0], 1.0), box], [1, 2]),
}
densities = {
    "plain": mdq.Density(standard, np.zeros(2)),
    "bounded": mdq.Density(standard, np.full(2, 0.5), bounds=(0, np.array([1, np.inf]))),
}
results = {
    "quantise": (mdq.quantise(densities["bounded"], 12), densities["bounded"]),
    "quantise by MMD": (mdq.quantise(normal, 12, weighted=True), normal),
    "svgd": (mdq.svgd(densities["plain"], 12), densities["plain"]),
    "greedy": (mdq.greedy(box, 12), box),
    "thin": (mdq.thin(named, 5), mdq.Empirical(named)),
    "reweight": (mdq.reweight(x, densities["plain"]), densities["plain"]),
}
with tempfile.TemporaryDirectory() as folder:
    np.savetxt(Path(folder, "a.csv"), x, delimiter=",", header="a,b", comments="")
    draws = mdq.read_draws(Path(folder, "a.csv"))
stored = {
    "x": x,
    "kernels": {name: (k, float(k(x[0], x[1]))) for name, k in kernels.items()},
    "targets": {name: (p, float(mdq.mmd(x, p))) for name, p in targets.items()},
    "densities": {name: (p, float(mdq.ksd(x, p))) for name, p in densities.items()},
    "results": {name: (r, p, repr(r)) for name, (r, p) in results.items()},
    "draws": draws,
    "test": mdq.ksd_test(x, normal),
    "warning": mdq.AccuracyWarning("kept"),
}
Path(sys.argv[1]).write_bytes(gzip.compress(pickle.dumps(stored), mtime=0))
