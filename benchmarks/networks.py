"""A Bayesian neural network beside NumPyro's NUTS: `python -m benchmarks.networks [widths]`.

It has one hidden layer of tanh units, N(0, 1) priors, and 200 points with noise of sd 0.1. Its
weights have many equal modes, so it is judged by its predictions at 50 inputs, against four chains
of NUTS with 1,000 warm-up steps and 1,000 draws each. Times are of first calls, in float32.
"""

import sys
import time
import warnings

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import mdq

NOISE = 0.1
GRID = np.linspace(-2.5, 2.5, 50, dtype="float32")


def network(width):
    """The Density of the weights, and the predictions of a stack of them."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 200).astype("float32")
    y = (np.sin(2 * x) + NOISE * rng.normal(size=200)).astype("float32")
    net = eqx.nn.MLP("scalar", "scalar", width, 1, jax.nn.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(net, eqx.is_array)

    def outputs(weights, inputs):
        return jax.vmap(eqx.combine(weights, rest))(inputs)

    def log_p(weights):
        misses = (outputs(weights, x) - y) / NOISE
        return -(misses @ misses + (ravel_pytree(weights)[0] ** 2).sum()) / 2

    return mdq.Density(log_p, weights), log_p, weights, jax.vmap(lambda w: outputs(w, GRID))


def nuts(log_p, start):
    from numpyro.infer import MCMC, NUTS

    counts = {"num_warmup": 1000, "num_samples": 1000}
    run = MCMC(NUTS(potential_fn=lambda w: -log_p(w)), progress_bar=False, **counts)
    chains = []
    for seed in range(4):
        run.run(jax.random.key(seed), init_params=start)
        chains.append(jax.device_get(run.get_samples()))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chains)


def errors(predictions, reference):
    """The RMS errors of the predictions' means, in sds, and of their sds, as shares."""
    shifts = (predictions.mean(0) - reference.mean(0)) / reference.std(0)
    stretches = predictions.std(0) / reference.std(0) - 1
    return np.sqrt(np.mean(shifts**2)), np.sqrt(np.mean(stretches**2))


def timed(work):
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mdq.AccuracyWarning)
        return jax.block_until_ready(work()), time.perf_counter() - began, len(caught)


def compare(width):
    target, log_p, start, predict = network(width)
    draws, seconds, _ = timed(lambda: nuts(log_p, start))
    reference, rng = np.asarray(predict(draws)), np.random.default_rng(0)

    def show(way, found, took="", warned=""):
        cells = f"{found[0]:.3f} | {found[1]:.3f} | {took and f'{took / seconds:.2f}'} | {warned}"
        print(f"| {3 * width + 1} | {way} | {cells} |", flush=True)

    random = [errors(rng.choice(reference, 100, replace=False), reference) for _ in range(200)]
    show(f"100 of NUTS's draws, in {seconds:.0f} s", np.sqrt(np.mean(np.square(random), 0)))
    ways = {
        "`modes=False`": lambda: predict(mdq.quantise(target, 100, modes=False).points),
        "`draws=`": lambda: predict(mdq.quantise(target, 100, draws=draws).points),
        "`thin` on predictions": lambda: mdq.thin(reference, 100).points,
    }
    for way, work in ways.items():
        predictions, *rest = timed(work)
        show(way, errors(np.asarray(predictions), reference), *rest)


if __name__ == "__main__":
    print("| weights | points | means | sds | time over NUTS's | warned |\n" + "|---" * 6 + "|")
    for width in map(int, sys.argv[1:] or (24, 80)):
        compare(width)
