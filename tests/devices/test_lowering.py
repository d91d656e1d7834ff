"""The verbs as they are lowered for an accelerator."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mdq
from mdq import kernels as K
from tests.reference import standard

pytestmark = pytest.mark.slow
WHITENED = K.Whitened(K.IMQ(1.0) + K.Polynomial(1), np.zeros(8), np.tri(8))
NORMAL = mdq.Normal(np.zeros(8), np.eye(8) + 1)
COMPUTATIONS = {
    "ksd": jax.value_and_grad(lambda x: mdq.ksd(x, NORMAL, kernel=WHITENED)),
    "general ksd": lambda x: mdq.ksd(x, standard, kernel=K.IMQ(1.0) * K.Polynomial(2)),
    "mmd": jax.value_and_grad(lambda x: mdq.mmd(x, mdq.Mixture([NORMAL, mdq.Empirical(x + 1)]))),
    "sliced": jax.value_and_grad(
        lambda x: mdq.mmd(x, x**2, kernel=K.Sliced(K.Energy()) + K.Sliced(K.Gaussian(1.0)))
    ),
    "witness": lambda x: mdq.witness(x, NORMAL)(x),
    "running_ksd": lambda x: mdq.running_ksd(x, standard, kernel=WHITENED),
    "quantise": lambda x: mdq.quantise(standard, init=x, kernel=WHITENED, steps=5),
    "default job": lambda x: mdq.quantise(mdq.Density(lambda z: standard(z - x[0]), x[1]), 100),
    "svgd": lambda x: mdq.svgd(standard, init=x, kernel=WHITENED, steps=5, median_rule=True),
    "thin": lambda x: mdq.thin(x, 5, standard, kernel=WHITENED, unique=True, refine=1),
    "herding": lambda x: mdq.thin(x, 5, kernel=K.Energy(), batch=20),
}


@pytest.mark.parametrize("f", COMPUTATIONS.values(), ids=COMPUTATIONS)
def test_it_lowers_for_accelerators_in_full_precision_with_no_host_calls(f, float32):
    export = jax.export.export(jax.jit(lambda x: jax.tree.leaves(f(x))), platforms=["cuda", "tpu"])
    text = export(jax.ShapeDtypeStruct((9000, 8), jnp.float32)).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST, HIGHEST" in line for line in products)
    assert not re.search("callback|infeed|outfeed|stablehlo.send", text)


def test_one_trace_is_tiled_for_whichever_platform_it_is_lowered_for():
    traced = jax.jit(lambda x: mdq.ksd(x, standard)).trace(jnp.zeros((9000, 8)))
    for platform in ("cpu", "cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert ("376x376" in text, "4504x4504" in text) == (platform == "cpu", platform != "cpu")
