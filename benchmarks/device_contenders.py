"""The contenders of `benchmarks.devices`. Each runs in a process of its own.

A contender maps a job and its size to some settings to try: compiled functions that do the job
on arrays that are on the device already. The target is a standard normal. The kernel is IMQ(1) for
KSD and thinning, and a Gaussian of lengthscale √d for MMD and SVGD.
"""

import json
import sys
import time
import warnings

import numpy as np

from benchmarks.contenders import dense_squared_ksd, draws, keops_squared_ksd, log_p

JUDGED = 128  # The rows of a gradient or a step that are compared.
PICKS = 200
SMALLEST = 2048
LONGEST = 15  # A call that would take more seconds, going by a smaller size, is left out.
CHAINS, WARM_UP, KEPT = 100, 200, 100  # Of NUTS.


def descent_steps(n):
    return 100 if n <= 16_384 else 3


def samples(n, d):
    return draws(n, d), draws(n, d, 1) + 0.5


def regression(rows, d):
    """The data of a logistic regression, whose coefficients have N(0, 2.5²) priors."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, d)).astype("float32")
    return x, (x @ rng.normal(size=d) / d**0.5 + rng.logistic(size=rows) > 0).astype("float32")


def model(x, y):
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    b = numpyro.sample("b", dist.Normal(0, 2.5).expand([x.shape[1]]))
    numpyro.sample("y", dist.Bernoulli(logits=jnp.matmul(x, b, precision="highest")), obs=y)


def jitted(f, *arrays):
    import jax

    arrays = jax.device_put(arrays)
    f = jax.jit(f).lower(*arrays).compile()
    return lambda: jax.block_until_ready(f(*arrays))


def once_called(f):
    f()
    return f


def mdq(job, n, d):
    import jax

    import mdq
    from mdq.kernels import IMQ, Gaussian

    def whole_job():
        return np.asarray(mdq.quantise(mdq.from_numpyro(model, data), 100).points["b"]).mean(0)

    if job == "main":
        data = jax.device_put(regression(n, d))
        return {"": once_called(whole_job)}
    (x, y), wide = samples(n, d), Gaussian(d**0.5)

    def squared(x):
        return mdq.ksd(x, log_p, squared=True)

    def descend():
        options = {"kernel": IMQ(1.0), "steps": descent_steps(n), "tolerance": 0}
        history = np.asarray(mdq.quantise(log_p, init=start, **options).history)
        return history[0] ** 2, len(history) - 1

    def thin(x, scores):
        return mdq.thin(x, PICKS, scores=scores, kernel=IMQ(1.0)).indices

    if job == "descent":
        start = jax.device_put(x)
        return {"": once_called(descend)}
    if job == "thin":
        jax.config.update("jax_enable_x64", True)
        return {"": jitted(thin, x.astype(float), -x.astype(float))}
    jobs = {
        "ksd": lambda x, y: squared(x),
        "gradient": lambda x, y: jax.value_and_grad(squared)(x)[1],
        "mmd": lambda x, y: mdq.mmd(x, y, kernel=wide, squared=True),
        "svgd": lambda x, y: x + mdq.core.svgd_direction(wide, x, -x),
    }
    return {"": jitted(jobs[job], x, y)}


def dense(job, n, d):
    import jax
    import jax.numpy as jnp
    import optax

    jax.config.update("jax_default_matmul_precision", "highest")

    def squared(x):
        return dense_squared_ksd(x, -x, jnp)

    def gaussian(x, y):
        return jnp.exp((x @ y.T - (x * x).sum(1)[:, None] / 2 - (y * y).sum(1) / 2) / d)

    def svgd(x, y):
        k = gaussian(x, x)
        return x + (x * k.sum(1)[:, None] / d - k @ x * (1 + 1 / d)) / n

    def descend(x, y):
        solver, slope = optax.lbfgs(), optax.value_and_grad_from_state(squared)

        def step(carry, _):
            x, state = carry
            value, grad = slope(x, state=state)
            move, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=squared)
            return (x + move, state), value

        values = jax.lax.scan(step, (x, solver.init(x)), length=descent_steps(n))[1]
        return values[0] + 0 * values[-1], len(values)

    jobs = {
        "ksd": lambda x, y: squared(x),
        "gradient": lambda x, y: jax.value_and_grad(squared)(x)[1],
        "mmd": lambda x, y: (gaussian(x, x) + gaussian(y, y) - 2 * gaussian(x, y)).mean(),
        "svgd": svgd,
        "descent": descend,
    }
    return {"": jitted(jobs[job], *samples(n, d))}


def keops(job, n, d):
    import torch
    from pykeops.torch import LazyTensor

    device = "cuda" if torch.cuda.is_available() else "cpu"
    x, y = (torch.tensor(a, device=device) for a in samples(n, d))
    signs = torch.cat([torch.ones(n), -torch.ones(n)])[:, None].to(device) / n
    moving, both = x.clone().requires_grad_(), torch.cat([x, y])

    def mmd():
        k = (LazyTensor(both[:, None]).sqdist(LazyTensor(both[None])) * (-0.5 / d)).exp()
        return (signs * (k @ signs)).sum()

    jobs = {
        "ksd": lambda: keops_squared_ksd(x),
        "gradient": lambda: torch.autograd.grad(keops_squared_ksd(moving), moving)[0][:JUDGED],
        "mmd": mmd,
    }
    if n > SMALLEST:  # KeOps compiles once for all sizes, on its first call.
        return {"": lambda: jobs[job]().cpu()}
    return {"": once_called(lambda: jobs[job]().cpu())}


def coreax(job, n, d):
    import jax
    from coreax import Data, kernels, metrics

    jax.config.update("jax_default_matmul_precision", "highest")
    if job == "ksd":
        metric = metrics.KSD(kernels.SteinKernel(kernels.PCIMQKernel(0.5**0.5), lambda x: -x))
    else:
        metric = metrics.MMD(kernels.SquaredExponentialKernel(d**0.5))

    def in_blocks(size):
        def squared(x, y):
            return metric.compute(Data(x), Data(x if job == "ksd" else y), block_size=size) ** 2

        return jitted(squared, *samples(n, d))

    sizes = (256, 2048) if jax.default_backend() == "cpu" else (2048, 8192)
    return {f"block {size}": in_blocks(size) for size in sizes if size <= n}


def blackjax(job, n, d):
    import jax
    import optax
    from blackjax.vi import svgd

    flow = svgd.as_top_level_api(jax.grad(log_p), optax.sgd(1.0), svgd.rbf_kernel, lambda at: at)
    parameters = {"length_scale": 2.0 * d}
    return {"": jitted(lambda x: flow.step(flow.init(x, parameters)).particles, draws(n, d))}


def goodpoints(job, n, d):
    import jax

    jax.config.update("jax_enable_x64", True)
    from goodpoints.jax.kernel.precond_stein import PrecondSteinKernel
    from goodpoints.jax.kernel.scalar import imq
    from goodpoints.jax.st import stein_thin

    x, kernel = draws(n, d).astype(float), PrecondSteinKernel(imq, np.eye(d), 1.0)
    points = kernel.prepare_input(*jax.device_put((x, -x)))
    return {"": once_called(lambda: np.asarray(stein_thin(kernel, points, PICKS)[1]))}


def nuts(job, n, d):
    import jax
    from numpyro.infer import MCMC, NUTS

    def means(x, y):
        counts = {"num_warmup": WARM_UP, "num_samples": KEPT, "num_chains": CHAINS}
        run = MCMC(NUTS(model), chain_method="vectorized", progress_bar=False, **counts)
        run.run(jax.random.key(0), x, y)
        return run.get_samples()["b"].mean(axis=0)

    return {"": jitted(means, *regression(n, d))}


def seconds_of(f):
    start = time.perf_counter()
    return f(), time.perf_counter() - start


def timed(f):
    """Its answer, and the median time of three calls or more; or of one, if it is long."""
    answer, first = seconds_of(f)
    times = []
    while first < 1 and (len(times) < 3 or sum(times) < 0.1):
        times.append(seconds_of(f)[1])
    return answer, float(np.median(times or first))


def main(name, job, sizes):
    """Compile for each size, and say so. After a line of input, time the calls and report."""
    warnings.simplefilter("ignore")
    ready, per_pair = [], {}
    for n, d in json.loads(sizes):
        ready.append((n, d, *seconds_of(lambda n=n, d=d: globals()[name](job, n, d))))
    print("\n@ null", flush=True)
    sys.stdin.readline()
    for n, d, settings, compiling in ready:
        for setting, f in settings.items():
            if per_pair.get((d, setting), 0) * n**2 > LONGEST:
                continue
            answer, seconds = timed(f)
            answer, steps = answer if job == "descent" else (answer, 1)
            answer, seconds = np.asarray(answer), seconds / int(steps)
            per_pair[d, setting] = seconds / n**2 * (n > SMALLEST and job != "thin")
            shown = (answer[:JUDGED] if answer.ndim == 2 else answer).tolist()
            print("\n@", json.dumps([n, d, seconds, compiling / len(settings), shown]), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
