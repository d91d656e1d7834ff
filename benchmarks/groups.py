"""The whole job in many dimensions, beside NumPyro's MCMC: `python -m benchmarks.groups [sizes]`.

Each runs in a new process, in float64, with the clock started before the imports. NUTS takes 1,000
warm-up steps and 10,000 draws, and is left out past 1,000 groups.
"""

import json
import resource
import subprocess
import sys
import time


def one_run(method, count):
    began = time.perf_counter()
    import jax

    from benchmarks import models

    jax.config.update("jax_enable_x64", True)
    model, args, moments = models.groups(int(count))
    if method == "mdq":
        import mdq

        result = mdq.quantise(mdq.from_numpyro(model, args), 100)
        points, passed = result.points, result.check.ok
    else:
        from numpyro.infer import MCMC, NUTS

        run = MCMC(NUTS(model), num_warmup=1000, num_samples=10_000, progress_bar=False)
        run.run(jax.random.key(0), *args)
        points, passed = run.get_samples(), None
    error = max(abs(float(points[k].mean()) - mean) / sd for k, (mean, sd) in moments.items())
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(json.dumps([time.perf_counter() - began, memory, error, passed]))


def compare(*sizes):
    print("| groups | mdq, s | GiB | error of tau and s, sds | check passed | NUTS, s | ratio |")
    print("|---" * 7 + "|")
    for count in map(int, sizes or (300, 1000, 10_000)):
        (seconds, memory, error, passed), *peer = (
            json.loads(
                subprocess.check_output([sys.executable, "-m", __spec__.name, m, str(count)])
            )
            for m in ("mdq", "nuts")[: 1 + (count <= 1000)]
        )
        beside = f"{peer[0][0]:.1f} | {seconds / peer[0][0]:.2f}" if peer else "|"
        print(
            f"| {count:,} | {seconds:.1f} | {memory:.1f} | {error:.3f} | {passed} | {beside} |",
            flush=True,
        )


if __name__ == "__main__":
    one_run(*sys.argv[1:]) if sys.argv[1:2] in (["mdq"], ["nuts"]) else compare(*sys.argv[1:])
