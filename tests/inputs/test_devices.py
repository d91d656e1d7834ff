"""Arrays on a second device are used there. That needs a process of its own."""

import subprocess
import sys

import pytest

SCRIPT = """
import jax, numpy as np, mdq
from mdq._targets.problem import pose

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
device, imq = jax.devices()[1], mdq.kernels.IMQ(1.0)
rng = np.random.default_rng(0)
host = rng.normal(size=(300, 2)), rng.dirichlet(np.ones(300))
there = jax.device_put(host, device)
log_p = lambda x: -x @ x / 2
JOBS = {
    "ksd": lambda x, w: mdq.ksd(x, scores=-x, weights=w),
    "ksd of a density": lambda x, w: mdq.ksd(x, log_p),
    "ksd on a mesh": lambda x, w: jax.device_put(mdq.ksd(x, log_p, mesh=jax.devices()), device),
    "running_ksd": lambda x, w: mdq.running_ksd(x, log_p),
    "mmd": lambda x, w: mdq.mmd(x[:50], mdq.Empirical(x, w)),
    "witness": lambda x, w: mdq.witness(x[:50], x)(x),
    "thin": lambda x, w: mdq.thin(x, 20, weights=w).indices,
    "thin by scores": lambda x, w: mdq.thin(x, 20, scores=-x).points,
    "Stein thinning": lambda x, w: mdq.thin(x, 20, log_p, kernel=imq).history,
    "reweight": lambda x, w: mdq.reweight(x[:40], log_p).weights,
    "recombine": lambda x, w: mdq.recombine(x, weights=w).expect(lambda p: p, vectorise=True),
    "descent": lambda x, w: mdq.quantise(log_p, init=x[:20], kernel=imq, steps=3).points,
    "fit": lambda x, w: mdq.quantise(mdq.Empirical(x), 20, steps=3).points,
    "svgd": lambda x, w: mdq.svgd(log_p, init=x[:20], kernel=imq, steps=3).points,
    "greedy": lambda x, w: mdq.greedy(log_p, 3, candidates=x, kernel=imq).points,
    "symmetric_rule": lambda x, w: mdq.symmetric_rule(abs(x[:1]), log_p).weights,
}
for name, job in JOBS.items():
    found = job(*there)
    assert found.devices() == {device}, name
    np.testing.assert_allclose(found, job(*host), rtol=1e-5, atol=1e-6, err_msg=name)
for job in (
    lambda x, w: mdq.estimate(x[:, 0] ** 4, x, log_p).value,
    lambda x, w: mdq.ksd_test(x, log_p).p_value,
    lambda x, w: mdq.mmd_test(x[:100], x[100:]).p_value,
    lambda x, w: mdq.check(x[:100], x).energy,
):
    np.testing.assert_allclose(job(*there), job(*host), rtol=1e-4)

with jax.default_device(device):
    assert pose(there[0], None).x.unsafe_buffer_pointer() == there[0].unsafe_buffer_pointer()
try:
    mdq.ksd(there[0].at[7, 1].set(np.nan), log_p)
except ValueError as error:
    print(error)
"""


@pytest.mark.slow
def test_each_verb_answers_on_the_device_of_its_input_and_names_a_bad_row():
    assert "row 7" in subprocess.check_output(
        [sys.executable, "-W", "error", "-c", SCRIPT], text=True
    )
