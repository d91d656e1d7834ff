"""What the tests of the model importers share."""

import json
import warnings
import zipfile

import jax
import numpy as np
import pytest

import mdq


def quiet_import(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ 0.23 announces its successor, once a day
        return pytest.importorskip(name)


@pytest.fixture
def az():
    return quiet_import("arviz")


@pytest.fixture
def pm():
    return quiet_import("pymc")


@pytest.fixture
def schools():
    """The effects and standard errors of the eight schools."""
    return np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


@pytest.fixture
def check_schools(data):
    """Compare means and sds of mu, tau and theta with those of posteriordb's 10,000 draws."""
    path = data / "posteriordb" / "eight_schools-eight_schools_noncentered" / "draws.json.zip"
    with zipfile.ZipFile(path) as archive:
        chains = json.loads(archive.read(archive.namelist()[0]))
    names = ["mu", "tau", *(f"theta[{j}]" for j in range(1, 9))]
    reference = np.array([np.concatenate([chain[name] for chain in chains]) for name in names]).T

    def check(mu, tau, theta):
        points, sd = np.column_stack([mu, tau, theta]), reference.std(axis=0)
        # 100 independent draws would miss each mean by 0.1 sd.
        np.testing.assert_allclose((points.mean(0) - reference.mean(0)) / sd, 0, atol=0.08)
        np.testing.assert_allclose(points.std(axis=0), sd, rtol=0.2)

    return check


@pytest.fixture
def compilations():
    """A list that gains an entry whenever JAX lowers a program, cached on disk or not."""
    seen = []

    def listen(event, _, **details):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def check_scores():
    """Compare a target's KSD with that of hand-made unconstrained points and their scores."""

    def check(target, points, z, scores, rtol=1e-8):
        np.testing.assert_allclose(mdq.ksd(points, target), mdq.ksd(z, scores=scores), rtol=rtol)

    return check
