"""Write the files of release 77a2f01. Run it with that release, in the folder that is to hold them.

Each object is pickled apart, with what it gave then, so that one that fails hides no other.
"""

import gzip
import operator
import pickle
import warnings
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pymc as pm
from numpyro.contrib.control_flow import scan
from scipy import stats

import mdq
from mdq import kernels as K
from mdq._cli import main
from tests.reference import standard

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", mdq.AccuracyWarning)
rng = np.random.default_rng(0)
x, draws = rng.uniform(0.1, 0.9, (12, 2)), rng.normal(size=(200, 2)).round(4)
unit = x / np.linalg.norm(x, axis=1, keepdims=True)
frame, table = pd.DataFrame(x, columns=["b", "a"]), pd.DataFrame(draws, columns=["b", "a"])


def plain_model(y):
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
    sd = numpyro.sample("sd", dist.HalfNormal(2.0))
    numpyro.sample("y", dist.Normal(numpyro.deterministic("mean", shares[0]), sd), obs=y)


def scan_model():
    def step(last, _):
        now = numpyro.sample("walk", dist.Normal(last, 1.0))
        return now, now

    scan(step, 0.0, None, length=3, reverse=True)


def enumerated_model(y):
    centres = numpyro.sample("centres", dist.Normal(jnp.array([-1.0, 1.0]), 1.0).to_event(1))
    with numpyro.plate("rows", 3):
        group = numpyro.sample("group", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(centres[group], 1.0), obs=y)


with pm.Model(coords={"town": ["Ely", "Rye"]}) as pymc_model:
    rate = pm.Gamma("rate", 2.0, 1.0, dims="town")
    pm.Poisson("counts", rate, observed=[3, 5])
    pm.Bernoulli("hit", pm.math.invprobit(pm.TruncatedNormal("z", lower=-1)), observed=1)

normal = mdq.Normal([0, 1], [[1, 0.5], [0.5, 2]])
plain = mdq.Density(standard, np.zeros(2))
bounded = mdq.Density(standard, np.full(2, 0.5), bounds=(0, np.inf))
on_host = mdq.Density(standard, np.full(2, 0.5), bounds=(0, np.inf), score=operator.neg)
series = mdq.Density(standard, pd.Series({"b": 0.0, "a": 0.0}))
globe, box = mdq.Sphere(2, jnp.sum), mdq.Uniform([0, 0], [1, 2])
mixture = mdq.Mixture([normal, mdq.Normal([0, 0], 2.0)], [1, 2])
laws = {
    "SciPy": mdq.Marginals(
        {"load": stats.gumbel_r(10, 2), "count": stats.poisson(3), "g": 9.81},
        correlation={("load", "count"): 0.5},
    ),
    "NumPyro and labels": mdq.Marginals({"load": dist.Gamma(2.0), "grade": {"A": 0.7, "B": 0.3}}),
}
targets = {
    "labelled Normal": (mdq.Normal(frame.mean(), frame.cov()), frame),
    "labelled Uniform": (mdq.Uniform(frame.min() - 1, frame.max() + 1), frame),
    "labelled Empirical": (mdq.Empirical(table, np.arange(200.0)), frame),
    "Mixture": (mixture, x),
    "Sphere": (mdq.Sphere(2), unit),
    "Sphere with a density": (globe, unit),
    "labelled Density": (series, frame),
    "Density with bounds": (bounded, x),
    "Density with score": (on_host, x),
}
results = {
    "quantise": (mdq.quantise(bounded, 12), bounded),
    "quantise from draws": (mdq.quantise(series, 12, draws=table), series),
    "quantise a sample": (mdq.quantise(mdq.Empirical(table), 12), mdq.Empirical(table)),
    "quantise a Normal": (mdq.quantise(normal, 12), normal),
    "quantise a Mixture": (mdq.quantise(mixture, 12, weighted=True), mixture),
    "quantise a box": (mdq.quantise(box, 12), box),
    "quantise a sphere": (mdq.quantise(globe, 12), globe),
    "greedy": (mdq.greedy(normal, 12), normal),
    "thin a table": (mdq.thin(table, 12), mdq.Empirical(table)),
    "thin with a density": (mdq.thin(draws, 12, plain), plain),
    "reweight": (mdq.reweight(frame, series), series),
    "svgd": (mdq.svgd(plain, 12), plain),
}
kernels = {
    "Stein": K.Stein(K.Whitened(K.IMQ(1.5, 0.3), [1, 2], [[2, 0], [1, 3]]), standard),
    "combined": 2 * K.Matern(1.0) * K.Wendland(2.0) + K.Polynomial(1) + operator.matmul,
    "cube": K.L2Star() + K.Periodic() + K.Anchored() + K.WrapAround() + K.CentredL2(),
    "radial": K.Energy() + K.Gaussian([1.0, 2.0]) + K.Radial(operator.neg, 2.0) + K.IMQ(1.0),
}
models = {
    "numpyro": mdq.from_numpyro(plain_model, (np.arange(3.0),)),
    "numpyro with a scan": mdq.from_numpyro(scan_model),
    "numpyro with enumeration": mdq.from_numpyro(enumerated_model, (np.arange(3.0),)),
    "pymc": mdq.from_pymc(pymc_model),
}


def measured(target, points):
    stein = getattr(target, "logdensity", None) is not None
    return target, points, float((mdq.ksd if stein else mdq.mmd)(points, target))


def near_origin(target):
    z = target.space.origin() + 0.3 * rng.normal(size=(3, len(target.space.origin())))
    return jax.device_get(target.space.decode(z))


designs = {name: mdq.quantise(inputs, 20) for name, inputs in laws.items()}
saved = {
    "design": designs["NumPyro and labels"],
    "thin": results["thin a table"][0],
    "posterior": results["quantise from draws"][0],
    "recombine": mdq.recombine({"x": draws}),
}
for name, result in saved.items():
    result.save(f"saved_{name}.npz")

Path("inputs.toml").write_text('[inputs]\nload = {law = "gumbel_r"}\nwidth = {law = "uniform"}\n')
for suffix in ("csv", "tsv", "npy", "npz", "parquet"):
    main(f"design inputs.toml -n 20 -o design.{suffix}".split())
runs = pd.read_csv("design.csv")
runs.assign(y=runs.load * runs.width).to_csv("runs.csv", index=False)
for suffix in ("csv", "tsv", "npz", "parquet"):
    main(f"summarise runs.csv --target inputs.toml -o summary.{suffix}".split())

picks = results["thin a table"][0]
summary = mdq.summarise({"y": np.exp(picks.points[:, 0])}, picks)
answers = {
    "passed": mdq.check(draws[:50], draws),
    "failed": mdq.check(x + 2, draws),
    "estimate": mdq.estimate({"f": np.cos(draws)}, draws, scores=-draws),
    "ksd_test": mdq.ksd_test(x, normal),
    "mmd_test": mdq.mmd_test(x, draws),
    "draws": mdq.read_draws("runs.csv"),
    "summary": summary,
    "warning": mdq.AccuracyWarning("a message"),
}
stored = {
    "targets": {name: measured(*pair) for name, pair in targets.items()},
    "models": {name: measured(p, near_origin(p)) for name, p in models.items()},
    "kernels": {name: (k, x, float(k(x[0], x[1]))) for name, k in kernels.items()},
    "results": {
        name: (r, p, r.to_frame().to_dict("list"), repr(r.check))
        for name, (r, p) in results.items()
    },
    "answers": {name: (each, repr(each)) for name, each in answers.items()},
    "designs": {name: (laws[name], r, float(r.discrepancy)) for name, r in designs.items()},
    "summaries": {"thin": (summary, summary.quantile(0.9), summary.above(1.0))},
    "saved": {name: (r.to_frame().to_dict("list"), repr(r.check)) for name, r in saved.items()},
}
pickles = {
    kind: {
        # A table is kept as a dict, so that no version of pandas is needed to open it.
        name: (cloudpickle if kind == "models" else pickle).dumps(
            tuple(part.to_dict("list") if part is frame else part for part in parts)
        )
        for name, parts in group.items()
    }
    for kind, group in stored.items()
}
Path("objects.pickle.gz").write_bytes(gzip.compress(pickle.dumps(pickles), mtime=0))
