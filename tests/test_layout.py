"""The shape of the package, as docs/architecture.md describes it."""

import ast
import importlib
import re
import sys
import threading
from collections import Counter
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
from jax.tree_util import Partial

import mdq
from benchmarks import hard
from tests.reference import compilations, draws, imq_stein, standard

ROOT = Path(mdq.__file__).parent
FLOORS = [
    "_stored",
    "_pairwise",
    "_inputs",
    "_targets kernels cube",
    "_sampling",
    "_discrepancy",
    "_checking",
    "_solvers",
    "_estimation",
    "_methods",
    "_models _files",
    "_cli plot",
    "__init__ __main__",
]
FLOOR = {room: level for level, rooms in enumerate(FLOORS) for room in rooms.split()}
CORE = """
    _pairwise.batches _pairwise.devices _pairwise.geometry _pairwise.tiles
    _discrepancy.blocks _discrepancy.closed_forms _discrepancy.embeddings _discrepancy.zero_mean
    _sampling.adaptation _sampling.affine _sampling.atlas _sampling.calibration _sampling.hmc
    _sampling.job _sampling.multistart _sampling.partition _sampling.paths _sampling.pool
    _sampling.run _sampling.schedule _sampling.search _sampling.variational
    _solvers.descent _solvers.flow _solvers.growing _solvers.picking
    _checking.bootstrap _checking.permutations _checking.joint _checking.margins _checking.verdict
    _discrepancy.centring _discrepancy.matched _discrepancy.quantiles _discrepancy.spherical
    _estimation.controls _estimation.distribution _estimation.errors _estimation.functionals
    _estimation.surrogate _sampling.diagnostics _sampling.edges _sampling.stein _sampling.whitening
    _sampling.polynomials _sampling.ranks
    _solvers.caratheodory _solvers.fields _solvers.herding _solvers.tangents
""".split()  # noqa: SIM905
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


def floor(module):
    return FLOOR[module.partition(".")[0]]


def test_imports_run_downward():
    assert not [(a, b) for a in TREES for b in imports(a) if floor(b) > floor(a)]


def test_each_room_states_its_job():
    assert all(ast.get_docstring(tree) for name, tree in TREES.items() if "__init__" in name)


def test_core_never_asks_whether_it_is_traced_and_never_warns():
    for module in CORE:
        names = {node.id for node in ast.walk(TREES[module]) if isinstance(node, ast.Name)}
        assert not names & {"is_traced", "namespace", "surely", "eager_only", "warn"}, module


def rooms_that_name(word, nodes):
    """The room of each mention of a word in the nodes that nodes(tree) gives."""
    return [
        module.partition(".")[0]
        for module, tree in TREES.items()
        for node in nodes(tree)
        if isinstance(node, ast.Name) and node.id == word
    ]


def test_only_the_door_asks_whether_it_is_traced():
    """The door is _inputs, and the verbs' ways in and out."""
    rooms = Counter(rooms_that_name("is_traced", ast.walk))
    assert set(rooms) == {"_inputs", "_methods"}
    assert rooms["_methods"] <= 10


def test_few_arguments_outside_the_door_are_typed_any():
    def annotations(tree):
        return (node.annotation for node in ast.walk(tree) if isinstance(node, ast.arg))

    assert sum(room != "_inputs" for room in rooms_that_name("Any", annotations)) <= 26


def test_no_file_is_over_400_lines():
    lengths = {path: len(path.read_text("utf-8").splitlines()) for path in ROOT.rglob("*.py")}
    assert not [path for path, length in lengths.items() if length > 400]


def test_a_shared_name_has_one_meaning():
    """Of classes, types and functions. A command or a picture is named for its verb."""

    def names(node):
        if isinstance(node, ast.ClassDef | ast.FunctionDef):
            return [node.name]
        targets = getattr(node, "targets", [getattr(node, "target", None)])
        return [one.id for one in targets if isinstance(one, ast.Name) and not one.id.isupper()]

    below = [tree for module, tree in TREES.items() if floor(module) < FLOOR["_cli"]]
    counts = Counter(name for tree in below for node in tree.body for name in names(node))
    assert not [name for name, count in counts.items() if count > 1 and name[0] != "_"]


@pytest.mark.slow
def test_the_default_job_takes_the_steps_that_the_architecture_lists(monkeypatch):
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text("utf-8")
    steps, called = re.findall(r"^\|[^|]*\| `(\w+)` \| `([\w/]+)\.py` \|", page, re.M), []

    def watched(name, function):
        def call(*args, **kwargs):
            if threading.current_thread() is threading.main_thread():
                called.append(name)
            return function(*args, **kwargs)

        return call

    quantise = mdq.quantise
    for name, file in steps:
        home = importlib.import_module("mdq." + file.replace("/", "."))
        function = getattr(home, name)
        assert function.__module__ == home.__name__
        for module in filter(None, (sys.modules.get(f"mdq.{each}") for each in TREES)):
            if vars(module).get(name) is function:
                monkeypatch.setattr(module, name, watched(name, function))
    quantise(mdq.Density(hard.four_modes()[0], np.zeros(3)), 100)
    assert len(steps) > 10 and list(dict.fromkeys(called)) == [name for name, _ in steps]


def test_each_room_has_a_folder_of_tests():
    rooms = {module.partition(".")[0].lstrip("_") for module in TREES if "." in module}
    assert not [room for room in rooms if not (Path(__file__).parent / room).is_dir()]


def test_no_module_uses_another_objects_underscore_names():
    standard_library = {"_replace", "_make", "_asdict", "_fields", "_getframe"}
    found = [
        f"{module}: {ast.unparse(node)}"
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not (node.attr.startswith("__") or node.attr in standard_library)
        and ast.unparse(node.value) not in ("self", "cls")
    ]
    assert not found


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
    jax.clear_caches()  # An earlier test may have met this shape.
    with compilations() as first:
        mdq.ksd(x, lambda x: standard(x))
    with compilations() as other_target:
        mdq.ksd(x, lambda x: standard(x - 1))
    with compilations() as two_samples:
        mdq.mmd(x, x + 1)
    assert (len(first), len(other_target), len(two_samples)) == (2, 1, 1)
