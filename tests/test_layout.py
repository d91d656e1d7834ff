"""The shape of the package, as docs/architecture.md describes it."""

import ast
import pkgutil
import re
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import mdq
from mdq._runtime import compiling
from tests.reference import compilations, draws, imq_stein, standard

ROOT = Path(mdq.__file__).parent
FLOORS = [
    "_stored",
    "core",
    "kernels",
    "_runtime",
    "_statistics",
    "_inputs",
    "_targets cube",
    "_models _files",
    "_sampling _checking",
    "_study",
    "_fitting",
    "_methods",
    "_cli plot",
    "__init__ __main__",
]
FLOOR = {room: level for level, rooms in enumerate(FLOORS) for room in rooms.split()}
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
}


def imports(module):
    """The modules of the package that a module imports, or takes names from."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("mdq."):
            source = node.module.removeprefix("mdq.")
            for name in node.names:
                yield inner if (inner := f"{source}.{name.name}") in TREES else source
        elif isinstance(node, ast.ImportFrom) and node.module == "mdq":
            yield from (name.name for name in node.names if name.name in FLOOR)


def floor(module):
    return FLOOR[module.partition(".")[0]]


def test_imports_run_downward():
    assert not [(a, b) for a in TREES for b in imports(a) if floor(b) > floor(a)]


def test_each_room_states_its_job():
    assert all(ast.get_docstring(tree) for name, tree in TREES.items() if "__init__" in name)


def test_each_room_has_a_folder_of_tests():
    rooms = {module.partition(".")[0].lstrip("_") for module in TREES if "." in module}
    assert not [room for room in rooms if not (Path(__file__).parent / room).is_dir()]


# What mdq uses of JAX beyond its stable API, and the one file that uses each.
JAX_INTERNALS = {
    "jax.core.Tracer": "core._arguments",
    "jax.custom_batching.custom_vmap": "core._geometry",
    "jax.extend.core.jaxpr_as_fun": "core._batches",
    "jax.extend.core.jaxprs_in_params": "core._batches",
    "jax.core.eval_context": "core._arguments",
    "jax.extend.core.get_opaque_trace_state": "_runtime.gradients",
    "jax.extend.core.Primitive": "_runtime.gradients",
    "jax.interpreters.ad": "_runtime.gradients",
    "jax.interpreters.batching": "_runtime.gradients",
    "jax.interpreters.mlir": "_runtime.gradients",
    "jax.extend.core.Literal": "_runtime.program",
    "jax.extend.core.Var": "_runtime.program",
    "jax.interpreters.partial_eval.dce_jaxpr": "_runtime.program",
    "jax.experimental.io_callback": "_runtime.progress",
    "jax.custom_batching.sequential_vmap": "_runtime.sequential",
    "jax.interpreters.batching.fancy_primitive_batchers": "_runtime.sequential",
}
JAXPR_TYPES = {f"jax.extend.core.{name}" for name in ("ClosedJaxpr", "Jaxpr", "JaxprEqn")}


def test_each_internal_of_jax_is_used_in_one_known_file():
    found = set()
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                found |= {(f"{node.module}.{name.name}", module) for name in node.names}
            elif isinstance(node, ast.Attribute):
                found.add((ast.unparse(node), module))
    inner = re.compile(r"jax\.(_src|core|custom_batching|experimental|extend|interpreters)\.")
    used = {(name, module) for name, module in found if inner.match(name)}
    assert {pair for pair in used if pair[0] not in JAXPR_TYPES} == set(JAX_INTERNALS.items())


@pytest.mark.parametrize("name", [*JAX_INTERNALS, *sorted(JAXPR_TYPES)])
def test_jax_still_has_each_internal(name):
    assert pkgutil.resolve_name(name)


class TestTheCoreIsTheSameTracedOrNot(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_ksd(self):
        x = draws(10, 2)
        value = self.variant(lambda x: mdq.ksd(x, standard, squared=True))(x)
        chex.assert_trees_all_close(value, imq_stein(x, -x).mean(), rtol=1e-9)


@pytest.mark.parametrize("method", [mdq.quantise, mdq.svgd])
def test_new_data_parameters_and_step_limits_are_not_traced_again(method):
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def shifted(centre, x):
        return standard(x - centre)

    counts = []
    for centre, steps in ((0.0, 2), (1.0, 3)):
        target, kernel = Partial(shifted, np.full(2, centre)), mdq.kernels.IMQ(1 + centre)
        with compilations() as names:
            method(target, init=draws(10, 2), kernel=kernel, steps=steps)
        counts.append(len(names))
    assert 0 < counts[0] <= 2 and counts[1] == 0


def test_a_measure_compiles_its_sum_once_for_all_targets():
    x = draws(13, 2)
    compiling._program.cache_clear()  # An earlier test may have met this shape.
    with compilations() as first:
        mdq.ksd(x, lambda x: standard(x))
    with compilations() as other_target:
        mdq.ksd(x, lambda x: standard(jnp.sinh(x)))
    with compilations() as two_samples:
        mdq.mmd(x, x + 1)
    assert (len(first), len(other_target), len(two_samples)) == (2, 1, 1)
