"""Write the files of release 855a247. Run it with that release, in the folder that is to hold them.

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
import xarray as xr
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import CircularReparam
from PIL import Image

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
dataset = xr.Dataset(
    {"z": (("chain", "draw", "town"), draws.reshape(2, 100, 2))}, {"town": ["Ely", "Rye"]}
)


def plain_model(y):
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
    sd = numpyro.sample("sd", dist.HalfNormal(2.0))
    numpyro.sample("y", dist.Normal(numpyro.deterministic("mean", shares[0]), sd), obs=y)


def scan_model():
    def step(last, _):
        now = numpyro.sample("walk", dist.Normal(last, 1.0))
        return now, now

    scan(step, 0.0, None, length=3, reverse=True)


def odd_model(y):
    with numpyro.handlers.reparam(config={"angle": CircularReparam()}):
        angle = numpyro.sample("angle", dist.VonMises(0.5, 2.0))
    with numpyro.plate("rows", 3):
        numpyro.sample("y", dist.Normal(angle, 1.0), obs=y, obs_mask=np.array([True, False, True]))


with pm.Model(coords={"town": ["Ely", "Rye"]}) as pymc_model:
    rate = pm.Gamma("rate", 2.0, 1.0, dims="town")
    pm.Poisson("counts", rate, observed=[3, 5])
    pm.Bernoulli("hit", pm.math.invprobit(pm.TruncatedNormal("z", lower=-1)), observed=1)

normal = mdq.Normal([0, 1], [[1, 0.5], [0.5, 2]])
plain = mdq.Density(standard, np.zeros(2))
on_host = mdq.Density(standard, np.full(2, 0.5), bounds=(0, np.inf), score=operator.neg)
series = mdq.Density(standard, pd.Series({"b": 0.0, "a": 0.0}))
globe = mdq.Sphere(2, jnp.sum)
targets = {
    "labelled Normal": (mdq.Normal(frame.mean(), frame.cov()), frame),
    "labelled Uniform": (mdq.Uniform(frame.min() - 1, frame.max() + 1), frame),
    "labelled Empirical": (mdq.Empirical(table, np.arange(200.0)), frame),
    "Mixture": (mdq.Mixture([normal, mdq.Normal([0, 0], 2.0)], [1, 2]), x),
    "Sphere": (mdq.Sphere(2), unit),
    "Sphere with a density": (globe, unit),
    "labelled Density": (series, frame),
    "Density with score": (on_host, x),
}
results = {
    "quantise": (mdq.quantise(plain, 12), plain),
    "quantise from draws": (mdq.quantise(series, 12, draws=table), series),
    "quantise a sample": (mdq.quantise(mdq.Empirical(table), 12), mdq.Empirical(table)),
    "quantise a sphere": (mdq.quantise(globe, 12), globe),
    "thin a table": (mdq.thin(table, 12), mdq.Empirical(table)),
    "thin a dataset": (mdq.thin(dataset, 12), mdq.Empirical(dataset)),
    "thin with a density": (mdq.thin(draws, 12, plain), plain),
    "reweight": (mdq.reweight(frame, series), series),
    "symmetric_rule": (mdq.symmetric_rule([[0, 0], [1, 0]], plain), plain),
}
kernels = {
    "Stein": K.Stein(K.Whitened(K.IMQ(1.5, 0.3), [1, 2], [[2, 0], [1, 3]]), standard),
    "combined": 2 * K.Matern(1.0) * K.Wendland(2.0) + K.Polynomial(1) + operator.matmul,
    "cube": K.L2Star() + K.Periodic() + K.Energy() + K.Gaussian([1.0, 2.0]),
}
models = {
    "numpyro": mdq.from_numpyro(plain_model, (np.arange(3.0),)),
    "numpyro with a scan": mdq.from_numpyro(scan_model),
    "numpyro with an angle and a mask": mdq.from_numpyro(odd_model, (np.arange(3.0),)),
    "pymc": mdq.from_pymc(pymc_model),
}


def measured(target, points):
    stein = getattr(target, "logdensity", None) is not None
    return target, points, float((mdq.ksd if stein else mdq.mmd)(points, target))


def near_origin(target):
    z = target.space.origin() + 0.3 * rng.normal(size=(3, len(target.space.origin())))
    return jax.device_get(target.space.decode(z))


table.assign(chain=np.repeat([1, 2], 100))[:40].to_csv("draws.csv", index=False)
(-table)[:40].to_csv("scores.csv", index=False)
Image.fromarray(np.uint8(255 * np.eye(8))).save("picture.png")
given = "draws.csv --scores scores.csv"
for suffix in "csv tsv npy npz parquet feather csv.gz csv.bz2 csv.xz".split():  # noqa: SIM905
    main(f"thin {given} -n 5 --row-numbers -o thin.{suffix}".split())
    main(f"reweight {given} -o reweight.{suffix}".split())
for suffix in ("csv", "npy", "npz", "parquet"):
    main(f"cube -n 5 -d 2 -o cube.{suffix}".split())
    main(f"estimate {given} -o estimate.{suffix}".split())
main(["stipple", "picture.png", "-n", "5", "-o", "stipple.csv"])

checks = {"passed": mdq.check(draws[:50], dataset.z.values), "failed": mdq.check(x + 2, draws)}
answers = {
    "estimate": mdq.estimate({"f": np.cos(draws)}, draws, scores=-draws),
    "ksd_test": mdq.ksd_test(x, normal),
    "mmd_test": mdq.mmd_test(x, draws),
    "draws": mdq.read_draws("reweight.csv", scores="scores.csv"),
}
stored = {
    "targets": {name: measured(*pair) for name, pair in targets.items()},
    "models": {name: measured(p, near_origin(p)) for name, p in models.items()},
    "kernels": {name: (k, x, float(k(x[0], x[1]))) for name, k in kernels.items()},
    "results": {
        name: (r, p, r.to_frame().to_dict("list"), repr(r.check))
        for name, (r, p) in results.items()
    },
    "answers": {name: (each, repr(each)) for name, each in (checks | answers).items()},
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
Path("picture.png").unlink()
