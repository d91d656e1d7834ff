"""The Explicit axes of `jax.make_mesh`. Several devices need a process of their own."""

import subprocess
import sys

import pytest

START = """
import contextlib, jax, jax.numpy as jnp, numpy as np, pytest, mdq
from mdq import core

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
mesh, imq = jax.make_mesh((2, 2), ("a", "b")), mdq.kernels.IMQ(1.0)
host = np.random.default_rng(0).normal(size=(64, 2))
rows = jax.device_put(host, jax.NamedSharding(mesh, jax.P("a")))
log_p = lambda x: -x @ x / 2

def agree(job, *transforms):
    use = lambda x, mesh=mesh: (job(x, mesh).sum() * x).sum()  # The answer mixes with the input.
    for transform in (lambda f: f, jax.jit, *transforms):
        expected = transform(lambda x: use(x, None))(host)
        if transform is not jax.grad:  # JAX itself needs the mesh to be set for that.
            np.testing.assert_allclose(transform(use)(rows), expected, rtol=1e-6)
        with jax.set_mesh(mesh):
            np.testing.assert_allclose(transform(use)(rows), expected, rtol=1e-6)
"""

VERBS = """
agree(lambda x, mesh: mdq.ksd(x, log_p, mesh=mesh), jax.grad)
agree(lambda x, mesh: mdq.mmd(x, mdq.Empirical(x + 1), kernel=imq, mesh=mesh))
agree(lambda x, mesh: mdq.thin(x, 3, scores=-x, kernel=imq, mesh=mesh).points)
agree(lambda x, mesh: mdq.quantise(log_p, init=x, kernel=imq, steps=2, mesh=mesh).points)
slope = jax.grad(lambda x, mesh: mdq.ksd(x, log_p, mesh=mesh))
np.testing.assert_allclose(slope(rows, mesh), slope(host, None), rtol=1e-6)

expected = mdq.ksd(host, log_p)
with jax.set_mesh(mesh):
    whole, a = jnp.asarray(host), jnp.eye(2)
    model = lambda x: -x @ a @ x / 2
    for call in (mdq.ksd, jax.jit(mdq.ksd, static_argnums=1)):
        np.testing.assert_allclose(call(whole, model), expected)
    with pytest.raises(ValueError, match="read a NumPy copy"):
        mdq.ksd(rows, model, mesh=mesh)

trace = lambda n: jax.eval_shape(
    lambda x: mdq.ksd(x, scores=-x, mesh=mesh), jax.ShapeDtypeStruct((n, 2), float)
)
trace(6_000_000)  # Four devices take twice the rows of one.
with pytest.raises(ValueError, match="limit is 6,324,555"):
    trace(7_000_000)
"""

CORE = """
k0 = core.stein(imq, jax.grad(log_p))
agree(lambda x, mesh: core.squared_discrepancy(k0, x, mesh=mesh), jax.grad)
agree(lambda x, mesh: core.matvec(imq, x, None, x, mesh=mesh), jax.grad)
agree(lambda x, mesh: core.svgd_direction(imq, x, -x, mesh=mesh))
agree(lambda x, mesh: core.herd(k0, x, 3, mesh=mesh))
agree(lambda x, mesh: core.gram(imq, x))
agree(lambda x, mesh: core.optimal_weights(k0, x) ** 2)
"""


@pytest.mark.slow
@pytest.mark.parametrize("calls", [VERBS, CORE], ids=["verbs", "core"])
def test_explicit_axes_give_the_answers_of_one_device(calls):
    subprocess.run([sys.executable, "-c", START + calls], check=True)
