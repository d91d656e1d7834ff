"""One library's side of one race. `benchmarks.peers` runs this in that library's environment.

Each contender maps a job to some settings to try: functions that do the job and return numbers
which all contenders must agree on. All targets are standard normals.
"""

import json
import sys
import time

import numpy as np

BLOCKS = (64, 128, 256, 512, 1024, 2048)
SVGD_STEPS, SVGD_RATE = 49, 0.5


def draws(n, d, seed=0, dtype="float32"):
    return (0.3 + 1.2 * np.random.default_rng(seed).normal(size=(n, d))).astype(dtype)


def log_p(x):
    return -0.5 * (x**2).sum()


def total_size(*arrays):
    return [float(abs(np.asarray(array)).sum()) for array in arrays]


def dense_squared_ksd(x, s, xp):
    """For the kernel (1 + |x − y|²)^(−1/2), by matrix products."""
    norms, own, mixed = (x * x).sum(1), (x * s).sum(1), x @ s.T
    t = norms[:, None] + norms[None] - 2 * x @ x.T
    root = 1 / xp.sqrt(1 + t)
    crossed = own[:, None] + own[None] - mixed - mixed.T + x.shape[1]
    return (root * (s @ s.T) + root**3 * crossed - 3 * t * root**5).mean()


def mdq(job, n, d, m, goal):
    import jax
    import optax

    import mdq
    from mdq.kernels import IMQ, Gaussian

    jax.config.update("jax_enable_x64", job == "thin")
    x = draws(n, d, dtype="float64" if job == "thin" else "float32")
    on_device, other, scores = jax.device_put(x), jax.device_put(draws(n, d, 1) + 0.5), -x
    ksd = jax.jit(lambda x: mdq.ksd(x, log_p))
    both = jax.jit(jax.value_and_grad(lambda x: mdq.ksd(x, log_p, squared=True)))
    mmd = jax.jit(lambda x, y: mdq.mmd(x, y, kernel=Gaussian(3.0)))
    flow = {"init": x, "optimiser": optax.sgd(SVGD_RATE), "steps": SVGD_STEPS}

    def descend(steps):
        return mdq.quantise(log_p, init=x, kernel=Gaussian(1.0), steps=steps, tolerance=0)

    def svgd(kernel, median_rule):
        result = mdq.svgd(log_p, kernel=kernel, median_rule=median_rule, **flow)
        return total_size(np.asarray(result.points) - x)

    needed = []

    def reach_goal():
        if not needed:  # The first call, which is timed as compilation, finds the step count.
            needed.append(int(np.argmax(np.asarray(descend(1000).history) <= goal)) or 1000)
        return [max(float(descend(needed[0]).discrepancy), goal)]

    jobs = {
        "ksd": lambda: [float(ksd(on_device))],
        "gradient": lambda: total_size(*both(on_device)),
        "mmd": lambda: [float(mmd(on_device, other))],
        "thin": lambda: np.sort(mdq.thin(x, m, scores=scores, kernel=IMQ(1.0)).indices),
        "herd": lambda: np.asarray(mdq.thin(x, m, kernel=Gaussian(1.0)).indices)[:10],
        "svgd": lambda: svgd(Gaussian(3.0), False),
        "median": lambda: svgd(Gaussian(0.5**0.5), True),
        "descent": reach_goal,
    }
    return {"": jobs[job]}


def dense(job, n, d, m, goal):
    import jax

    x = jax.device_put(draws(n, d))
    both = jax.jit(jax.value_and_grad(lambda x: dense_squared_ksd(x, -x, jax.numpy)))
    return {"": lambda: total_size(*both(x))}


def coreax(job, n, d, m, goal):
    import jax
    from coreax import Data, kernels, metrics, solvers

    x, y = jax.device_put((draws(n, d), draws(n, d, 1) + 0.5))

    def ksd(block):
        metric = metrics.KSD(kernels.SteinKernel(kernels.PCIMQKernel(0.5**0.5), lambda x: -x))
        f = jax.jit(lambda x: metric.compute(Data(x), Data(x), block_size=block))
        return lambda: [float(f(x))]

    def mmd(block):
        metric = metrics.MMD(kernels.SquaredExponentialKernel(3.0))
        f = jax.jit(lambda x, y: metric.compute(Data(x), Data(y), block_size=block))
        return lambda: [float(f(x, y))]

    def herd(block):
        kernel = kernels.SquaredExponentialKernel(1.0)
        solver = solvers.KernelHerding(m, kernel, unique=False, block_size=block)
        f = jax.jit(lambda x: solver.reduce(Data(x))[0].unweighted_indices)
        return lambda: np.asarray(f(x))[:10]

    return {f"block {b}": {"ksd": ksd, "mmd": mmd, "herd": herd}[job](b) for b in BLOCKS}


def keops_squared_ksd(x):
    from pykeops.torch import LazyTensor

    (n, d), s = x.shape, -x
    xi, xj, si, sj = (LazyTensor(a) for a in (x[:, None], x[None], s[:, None], s[None]))
    t = xi.sqdist(xj)
    root = (1 + t).rsqrt()
    inverse = root * root
    k0 = root * ((si | sj) + inverse * (((si - sj) | (xi - xj)) + d - 3 * t * inverse))
    return k0.sum(1).sum() / n**2


def keops(job, n, d, m, goal):
    import torch

    def both():
        value = keops_squared_ksd(x.requires_grad_())
        return total_size(value.detach(), torch.autograd.grad(value, x)[0])

    x = torch.tensor(draws(n, d))
    return {"": both if job == "gradient" else lambda: [float(keops_squared_ksd(x)) ** 0.5]}


def goodpoints(job, n, d, m, goal):
    import jax

    jax.config.update("jax_enable_x64", True)
    from goodpoints.jax.kernel.precond_stein import PrecondSteinKernel
    from goodpoints.jax.kernel.scalar import imq
    from goodpoints.jax.st import stein_thin

    x, kernel = draws(n, d, dtype="float64"), PrecondSteinKernel(imq, np.eye(d), 1.0)
    points = kernel.prepare_input(*jax.device_put((x, -x)))
    return {"": lambda: np.sort(stein_thin(kernel, points, m)[1])}


def stein_thinning(job, n, d, m, goal):
    from stein_thinning.thinning import thin

    x = draws(n, d, dtype="float64")
    scores = -x
    return {"": lambda: np.sort(thin(x, scores, m, standardize=False, preconditioner="id"))}


def blackjax(job, n, d, m, goal):
    import jax
    import optax
    from blackjax.vi import svgd

    x = jax.device_put(draws(n, d))
    update = svgd.update_median_heuristic if job == "median" else lambda state: state
    flow = svgd.as_top_level_api(jax.grad(log_p), optax.sgd(SVGD_RATE), svgd.rbf_kernel, update)

    @jax.jit
    def run(x):
        start = update(flow.init(x, {"length_scale": 18.0}))
        return jax.lax.fori_loop(0, SVGD_STEPS, lambda _, s: flow.step(s), start).particles - x

    return {"": lambda: total_size(run(x))}


def ksddescent(job, n, d, m, goal):
    import torch
    from ksddescent import ksdd_lbfgs
    from ksddescent.kernels import gaussian_stein_kernel_single

    start = torch.tensor(draws(n, d))

    def run():
        x = ksdd_lbfgs(start.clone(), lambda x: -x, bw=1.0, max_iter=200).double()
        return [float(gaussian_stein_kernel_single(x, -x, 1.0).mean()) ** 0.5]

    return {"": run}


def timed(f):
    start = time.perf_counter()
    return f(), time.perf_counter() - start


def fastest(f, seconds=0.4):
    """The least time of as many calls as fit in so many seconds, or of one."""
    times = []
    while sum(times) < seconds:
        times.append(timed(f)[1])
    return min(times)


def main():
    """Report the best setting and its answer; then time it again for each line of input."""
    settings = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    firsts = {name: timed(f) for name, f in settings.items()}
    best = min(settings, key=lambda name: fastest(settings[name]) if len(settings) > 1 else 0)
    answer, first = firsts[best][0], min(seconds for _, seconds in firsts.values())
    print("\n@", json.dumps([best, np.asarray(answer).tolist(), first]), flush=True)
    for _ in sys.stdin:
        print("\n@", fastest(settings[best]), flush=True)


if __name__ == "__main__":
    main()
