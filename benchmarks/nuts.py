"""The whole job beside NumPyro's NUTS: `python -m benchmarks.nuts`.

Both start at zero in a new process, in float64. NUTS takes 1,000 warm-up steps and 10,000 draws,
which gives about the same error in the means as 100 quantised points.
"""

import json
import subprocess
import sys
import time

START = time.perf_counter()

import jax  # noqa: E402
import numpy as np  # noqa: E402

from benchmarks import posteriors  # noqa: E402


def quantise(log_p, d):
    import mdq

    return lambda seed: np.asarray(
        mdq.quantise(mdq.Density(log_p, np.zeros(d)), 100, key=seed).points
    )


def nuts(log_p, d):
    from numpyro.infer import MCMC, NUTS

    mcmc = MCMC(
        NUTS(potential_fn=lambda x: -log_p(x)),
        num_warmup=1000,
        num_samples=10_000,
        progress_bar=False,
    )

    def run(seed):
        mcmc.run(jax.random.key(seed), init_params=jax.numpy.zeros(d), extra_fields=["num_steps"])
        run.gradients = int(mcmc.get_extra_fields()["num_steps"].sum())  # Warm-up is left out.
        return np.asarray(mcmc.get_samples())

    return run


def count_evaluations(method, log_p, d):
    """In a separate run, with a log-density that reports each point that it is evaluated at."""
    count = [0]

    def tally(x):
        count[0] += x.size // d
        return np.zeros(x.shape[:-1])

    def counted(x):
        shape = jax.ShapeDtypeStruct((), float)
        zero = jax.pure_callback(tally, shape, jax.lax.stop_gradient(x), vmap_method="expand_dims")
        return log_p(x + zero)

    method(counted, d)(0)
    return count[0]


def one_run(method, make):
    jax.config.update("jax_enable_x64", True)
    log_p, reference = make()
    run = method(log_p, reference.shape[1])
    x, cold = run(0), time.perf_counter()
    run(1)
    again = time.perf_counter() - cold
    gradients = run.gradients if method is nuts else count_evaluations(method, log_p, x.shape[1])
    error = np.sqrt(
        np.mean(((x.mean(axis=0) - reference.mean(axis=0)) / reference.std(axis=0)) ** 2)
    )
    print(json.dumps([cold - START, again, gradients, error]))


if __name__ == "__main__":
    if sys.argv[1:]:
        sys.exit(one_run(globals()[sys.argv[1]], getattr(posteriors, sys.argv[2])))
    print(
        "| posterior (mdq, NUTS) | from cold, s | second call, s | gradients | error of means, sd |"
    )
    print("|---" * 5 + "|")
    for make in posteriors.REAL:
        commands = [
            [sys.executable, "-m", __spec__.name, m, make.__name__] for m in ("quantise", "nuts")
        ]
        pairs = zip(
            *(json.loads(subprocess.check_output(command)) for command in commands), strict=True
        )
        cells = [
            f"{a:{form}}, {b:{form}}"
            for (a, b), form in zip(pairs, (".1f", ".2f", "d", ".3f"), strict=True)
        ]
        print(f"| {make.__name__} | {' | '.join(cells)} |", flush=True)
