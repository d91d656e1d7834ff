"""The sampler's own draws from a Density: the first half of the default `quantise`."""

import dataclasses

import jax
import numpy as np

from mdq._fitting import default_kernels
from mdq._fitting.assembly import zero_mean
from mdq._fitting.drawing import Drawing, posterior_of
from mdq._fitting.held_out import check_run
from mdq._fitting.measuring import discrepancy
from mdq._inputs.checks import Seed
from mdq._inputs.decoding import decode
from mdq._inputs.devices import on_device_of_input
from mdq._methods.derivatives import refuse_result
from mdq._methods.result import PointSet, point_set, with_reference
from mdq._runtime.gradients import detach
from mdq._runtime.host import to_host
from mdq._targets.density import Density
from mdq._targets.problem import pose
from mdq.core._arguments import Devices, as_key, as_mesh
from mdq.core._arrays import namespace
from mdq.kernels._warning import warn

SERVED = 100  # The draws are those that `quantise` makes for so many points.


@on_device_of_input
def sample(
    target: Density,
    *,
    key: Seed | None = None,
    budget: int | None = None,
    modes: bool = True,
    mesh: Devices | None = None,
) -> PointSet:
    """Draw from a Density, by the sampler with which `quantise` begins.

    Chains of Hamiltonian Monte Carlo run until they are worth about 3,000 independent draws. The
    weights give each mode its share, and remove most of the noise from means and covariances. Pass
    the result to `quantise` as `draws`, to jit or store the two halves of the job apart. It works
    under `jit` and `vmap`, and has no derivative.

    Args:
        target: A `Density`, as from `from_numpyro` or `from_pymc`.
        key: A JAX key or a seed; None is a fixed seed.
        budget: The most gradient evaluations to spend. If they are too few, there is a warning.
        modes: False leaves out the search for modes that the chains do not reach by themselves.
        mesh: A `jax.sharding.Mesh`, or a list of devices, that shares the chains.

    Returns:
        Some 12,000 weighted draws, with their KSD. `check` says whether the chains have mixed; its
        three errors are those that their effective sample size implies.

    Example:
        >>> target = mdq.Density(lambda x: -jnp.sum((x - 3) ** 2) / 8, jnp.zeros(2))
        >>> draws = mdq.sample(target, modes=False)
        >>> draws.check.ok, mdq.quantise(target, 50, draws=draws).check.ok
        (True, True)
    """
    if not isinstance(target, Density):
        raise TypeError(
            f"target is a {type(target).__name__}, but sample takes a Density; pass "
            "mdq.Density(logdensity, position), or use quantise for any other target"
        )
    live, mesh = pose(None, target, name="init"), as_mesh(mesh)
    problem, drawing = detach(live), Drawing(budget=budget, modes=modes)
    posterior = posterior_of(problem.target, SERVED, as_key(key), drawing, mesh, "sample")
    found = to_host(posterior.sample)
    (x, scores), weights = posterior.joined(
        (found.x, found.scores), (found.held_out, found.held_out_scores)
    )

    kernel = default_kernels.for_draws(posterior.sample, robust=False)
    framed = zero_mean(problem._replace(x=x), kernel, mesh)
    value = discrepancy(framed, framed.frame.whiten(x), weights, framed.frame.whiten_scores(scores))
    value = namespace(found.valid, value).where(found.valid, value, np.nan)
    check, faults = check_run(posterior, weights, SERVED)
    if faults:
        warn(f"the draws may be wrong: {faults}")

    points, labels = jax.device_put(decode(problem.space, x)), problem.labels
    result = point_set(points, weights, value, kernel, value[None], check.ok, labels=labels)
    result = dataclasses.replace(result, check=check)
    result = with_reference(result, points, weights, posterior.worth, private=False)
    return refuse_result(result, live.target, "sample")
