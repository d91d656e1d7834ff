"""First calls, compilation included: `python -m benchmarks.first_call [job ...]`.

Each is timed in a new process, after imports and one small JAX operation, with no compilation
cache. The peers are installed as `benchmarks.peers` installs them, and run under `jax.jit` without
blocks, which compiles soonest. The table gives the least of three processes.
"""

import json
import os
import subprocess
import sys
import time

import numpy as np

from benchmarks.contenders import draws, log_p

X, Y, STEPS, RATE, PICKS = draws(1500, 7), draws(1500, 7, 1) + 0.5, 10, 0.5, 50
PEERS = {"ksd": "coreax", "mmd": "coreax", "svgd": "blackjax", "thin": "goodpoints"}


def mdq(job):
    import optax

    from mdq import kernels, ksd, mmd, svgd, thin

    flow = {"init": X[:300], "optimiser": optax.sgd(RATE), "steps": STEPS}
    return {
        "ksd": lambda: ksd(X, log_p, kernel=kernels.IMQ(1.0)),
        "mmd": lambda: mmd(X, Y, kernel=kernels.Gaussian(3.0)),
        "svgd": lambda: svgd(log_p, kernel=kernels.Gaussian(3.0), **flow).points,
        "thin": lambda: thin(X, PICKS, scores=-X, kernel=kernels.IMQ(1.0)).indices,
    }[job]


def goodpoints(job):
    import jax
    from goodpoints.jax.kernel.precond_stein import PrecondSteinKernel
    from goodpoints.jax.kernel.scalar import imq
    from goodpoints.jax.st import stein_thin

    def run():
        kernel = PrecondSteinKernel(imq, np.eye(X.shape[1]), 1.0)
        return stein_thin(kernel, kernel.prepare_input(*jax.device_put((X, -X))), PICKS)[1]

    return run


def coreax(job):
    import jax
    from coreax import Data, kernels, metrics

    stein = kernels.SteinKernel(kernels.PCIMQKernel(0.5**0.5), lambda x: -x)
    metric = {"ksd": metrics.KSD(stein), "mmd": metrics.MMD(kernels.SquaredExponentialKernel(3.0))}
    f = jax.jit(lambda x, y: metric[job].compute(Data(x), Data(x if job == "ksd" else y)))
    return lambda: f(X, Y)


def blackjax(job):
    import jax
    import optax
    from blackjax.vi import svgd

    flow = svgd.as_top_level_api(jax.grad(log_p), optax.sgd(RATE), svgd.rbf_kernel, lambda s: s)

    @jax.jit
    def run(x):
        start = flow.init(x, {"length_scale": 18.0})
        return jax.lax.fori_loop(0, STEPS, lambda _, s: flow.step(s), start).particles

    return lambda: run(X[:300])


def once(name, job):
    """Print seconds, CPU seconds, programs compiled, the answer, and a later call's seconds."""
    import jax

    call, programs = globals()[name](job), []
    jax.block_until_ready(jax.numpy.ones(3) + 1)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: programs.append(event.endswith("backend_compile_duration"))
    )
    wall, cpu = time.perf_counter(), time.process_time()
    answer = float(abs(np.asarray(call())).sum())
    first = time.perf_counter() - wall, time.process_time() - cpu, sum(programs), answer
    wall = time.perf_counter()
    jax.block_until_ready(call())
    print(json.dumps([*first, time.perf_counter() - wall]))


def least(name, job):
    from benchmarks.peers import python_for

    command = [python_for(name), "-m", "benchmarks.first_call", "--once", name, job]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    runs = [subprocess.check_output(command, env=environment) for _ in range(3)]
    return np.min([json.loads(run.splitlines()[-1]) for run in runs], axis=0)


def main(jobs):
    print("| work | library | first call, s | of CPU, s | programs | second call, ms |")
    print("|---" * 6 + "|")
    for job in jobs:
        rows = {name: least(name, job) for name in ("mdq", PEERS[job])}
        np.testing.assert_allclose(*(row[3] for row in rows.values()), rtol=1e-3)
        for name, (wall, cpu, programs, _, again) in rows.items():
            figures = f"{wall:.2f} | {cpu:.2f} | {programs:.0f} | {1e3 * again:.0f}"
            print(f"| {job} | {name} | {figures} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--once"]:
        once(*sys.argv[2:])
    else:
        main(sys.argv[1:] or PEERS)
