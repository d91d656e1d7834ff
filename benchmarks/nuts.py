"""The whole job beside NumPyro's NUTS: `python -m benchmarks.nuts [easy | hard] [names]`.

Both start at zero in a new process, in float64, and the clock starts before the imports. On the
easy posteriors NUTS takes 1,000 warm-up steps and 10,000 draws, which gives about the same error in
the means as 100 quantised points. On the hard ones it takes four chains of 1,000 and 2,500.
"""

import json
import subprocess
import sys
import time

START = time.perf_counter()

import jax  # noqa: E402
import numpy as np  # noqa: E402

IMPORTS = time.perf_counter() - START

from benchmarks import hard, posteriors  # noqa: E402

GROUPS = {"easy": posteriors.REAL, "hard": hard.STANDARD}


def quantise(log_p, d, group):
    import mdq

    result = mdq.quantise(mdq.Density(log_p, np.zeros(d)), 100)
    return np.asarray(result.points), result.check.gradients


def nuts(log_p, d, group):
    """One compiled loop, warm-up included, for each chain in turn: quicker than NumPyro's MCMC."""
    from numpyro.infer import NUTS

    kernel = NUTS(potential_fn=lambda x: -log_p(x))
    chains, draws = (1, 10_000) if group == "easy" else (4, 2500)

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps)

    @jax.jit
    def chain(key):
        state = kernel.init(key, 1000, jax.numpy.zeros(d), (), {})
        return jax.lax.scan(step, state, length=1000 + draws)[1]

    runs = [jax.device_get(chain(jax.random.PRNGKey(seed))) for seed in range(chains)]
    return np.concatenate([x[1000:] for x, _ in runs]), int(sum(steps.sum() for _, steps in runs))


def mcmc(log_p, d, group):
    """The same through NumPyro's MCMC, as its users call it."""
    from numpyro.infer import MCMC, NUTS

    chains, draws = (1, 10_000) if group == "easy" else (4, 2500)
    options = {
        "num_warmup": 1000,
        "num_samples": draws,
        "num_chains": chains,
        "progress_bar": False,
    }
    run = MCMC(NUTS(potential_fn=lambda x: -log_p(x)), chain_method="sequential", **options)
    run.run(jax.random.key(0), init_params=np.zeros((chains, d) if chains > 1 else d))
    return np.asarray(run.get_samples()), 0


def one_run(method, group, name):
    jax.config.update("jax_enable_x64", True)
    log_p, reference = {make.__name__: make for make in GROUPS[group]}[name]()
    began = time.perf_counter()
    x, gradients = globals()[method](log_p, reference.shape[1], group)
    seconds = IMPORTS + time.perf_counter() - began
    ranks = [np.searchsorted(np.sort(known), a) for known, a in zip(reference.T, x.T, strict=True)]
    scores = posteriors.ndtri((np.array(ranks) + 0.5) / (len(reference) + 1))
    print(json.dumps([seconds, gradients, np.sqrt(np.mean(scores.mean(axis=1) ** 2))]))


def compare(group="easy", *names):
    print("| posterior | mdq, s | NUTS as MCMC, s | NUTS in one loop, s | ratios |", end="")
    print(" gradients, 1,000s: mdq, NUTS | mean error: mdq, NUTS |\n" + "|---" * 7 + "|")
    for name in names or [make.__name__ for make in GROUPS[group]]:
        commands = [
            [sys.executable, "-m", __spec__.name, "one", method, group, name]
            for method in ("quantise", "mcmc", "nuts")
        ]
        ours, usual, loop = (json.loads(subprocess.check_output(command)) for command in commands)
        times = " | ".join(f"{run[0]:.1f}" for run in (ours, usual, loop))
        ratios = f"{ours[0] / usual[0]:.2f}, {ours[0] / loop[0]:.2f}"
        work = f"{ours[1] / 1000:.0f}, {loop[1] / 1000:.0f} | {ours[2]:.3f}, {loop[2]:.3f}"
        print(f"| {name} | {times} | {ratios} | {work} |", flush=True)


if __name__ == "__main__":
    one_run(*sys.argv[2:]) if sys.argv[1:2] == ["one"] else compare(*sys.argv[1:])
