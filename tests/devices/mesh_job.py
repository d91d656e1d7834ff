"""A job that runs every method on all devices, and on one, and checks that the two agree.

Arguments: none for one process; or a port, the number of processes and this one's index.
"""

import os
import sys

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 1 if sys.argv[1:] else 4)
if sys.argv[1:]:
    port, count, index = map(int, sys.argv[1:4])
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        count,
        index,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=10,
        shutdown_timeout_seconds=20,
    )

import mdq  # noqa: E402

MESH = jax.make_mesh((jax.device_count(),), ("all",))
X = np.random.default_rng(0).normal(size=(1301, 3))
IMQ = mdq.kernels.IMQ(1.0)


def log_p(x):
    return -0.5 * (x**2).sum()


def sharded(x, mesh):
    """As a user with a long chain holds it: each process makes only its own part."""
    if mesh is None:
        return x
    sharding = jax.NamedSharding(mesh, jax.P("all"))
    return jax.make_array_from_callback(x.shape, sharding, lambda index: x[index])


JOBS = {
    "ksd": lambda mesh: mdq.ksd(X, log_p, mesh=mesh),
    "quantise": lambda mesh: (
        mdq.quantise(log_p, init=X[:301], kernel=IMQ, steps=3, mesh=mesh).points
    ),
    "thin, sharded": lambda mesh: (
        mdq.thin(sharded(X[:1300], mesh), 9, scores=sharded(-X[:1300], mesh), mesh=mesh).points
    ),
}
if jax.process_count() == 1:
    JOBS |= {
        "mmd": lambda mesh: mdq.mmd(X, X[:300] + 1, mesh=mesh),
        "svgd": lambda mesh: mdq.svgd(log_p, init=X[:301], kernel=IMQ, steps=3, mesh=mesh).points,
        "thin": lambda mesh: mdq.thin(X[:1300], 9, log_p, unique=True, refine=1, mesh=mesh).indices,
        "herd": lambda mesh: mdq.thin(X[:1300], 9, mesh=mesh).indices,
    }
    JOBS["chains"] = lambda mesh: (
        mdq.quantise(mdq.Density(log_p, X[0]), 20, steps=0, mesh=mesh).points
    )
    OUTSIDE = mdq.Density(lambda x: -np.sum(x**2) / 2, np.zeros(3), score=lambda x: -x)
    JOBS["outside JAX"] = lambda mesh: mdq.ksd(sharded(X[:40], mesh), OUTSIDE, mesh=mesh)
    JOBS["few points"] = lambda mesh: mdq.ksd(X[:2], log_p, mesh=mesh)
    JOBS["gradient"] = lambda mesh: jax.jit(jax.grad(lambda x: mdq.ksd(x, log_p, mesh=mesh)))(X)

if sys.argv[4:] == ["die"]:
    JOBS["ksd"](MESH)
    if jax.process_index() == 1:
        os._exit(1)
    JOBS["ksd"](MESH)
else:
    for name, job in JOBS.items():
        np.testing.assert_allclose(job(MESH), job(None), rtol=1e-8, atol=1e-12, err_msg=name)
if jax.process_count() == 1:  # What is computed from an answer stays on its device too.
    start = jax.device_put(X[:20], other := jax.devices()[2])
    moved = mdq.svgd(log_p, init=start, kernel=IMQ, steps=1)
    assert (moved.points + 1).devices() == (moved.weights + 1).devices() == {other}
print("agreed")
