"""NumPyro models as targets."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from mdq._inputs.extras import import_extra
from mdq._models.model import Sites, as_density, refuse_discrete
from mdq._targets.density import Density


def from_numpyro(
    model: Callable[..., Any], args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None
) -> Density:
    """The posterior of a NumPyro model, as a target.

    Points are dicts of constrained values by site name, as `MCMC.get_samples` gives them and
    `Predictive` takes them. Kernels act on the unconstrained coordinates of the latent sites.
    Deterministic sites are added to new points, and are never coordinates. A reparameterised
    site is deterministic: draws must hold its base site, such as `theta_decentered`.

    Args:
        model: The model function. Its latent sites must be continuous.
        args: The model's positional arguments, as a tuple.
        kwargs: The model's keyword arguments.

    Returns:
        The posterior density. It holds the data as they are now.

    Example:
        >>> import jax.numpy as jnp, numpyro, numpyro.distributions as dist
        >>> import mdq
        >>> def model(counts):
        ...     rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        ...     numpyro.sample("counts", dist.Poisson(rate), obs=counts)
        >>> target = mdq.from_numpyro(model, (jnp.array([3, 5, 6]),))
        >>> rates = mdq.quantise(target, 32).points["rate"]
        >>> round(float(rates.mean()), 1)  # the exact mean is 16 / 4
        4.0
    """
    numpyro = import_extra("numpyro")
    handlers, util = numpyro.handlers, numpyro.infer.util
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model function; got {type(model).__name__}")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as (data,); got {type(args).__name__}")
    if not isinstance(kwargs, Mapping | None):
        raise TypeError(f"kwargs must be a dict; got {type(kwargs).__name__}")
    args, kwargs = tuple(args), dict(kwargs or {})

    def run() -> Any:
        # The seed is for the first values of `param` sites. A handler used twice would advance it.
        return handlers.seed(model, 0)(*args, **kwargs)

    def unconstrain(point: Sites) -> Sites:
        # The model is run at the point, since one site's support may depend on another's value.
        trace = handlers.trace(handlers.substitute(run, data=point)).get_trace()
        to_support = numpyro.distributions.biject_to
        return {name: to_support(trace[name]["fn"].support).inv(point[name]) for name in point}

    # The sites are set, not drawn: an improper prior cannot be drawn from.
    feasible = handlers.substitute(run, substitute_fn=numpyro.infer.init_to_feasible)
    shapes = jax.eval_shape(
        lambda: unconstrain(_latent_sites(handlers.trace(feasible).get_trace()))
    )
    return as_density(
        lambda free: -util.potential_energy(run, (), {}, free),
        lambda free: util.constrain_fn(run, (), {}, free, return_deterministic=True),
        unconstrain,
        start={name: np.zeros(z.shape) for name, z in shapes.items()},
    )


def _latent_sites(trace: dict[str, Any]) -> Sites:
    """The value of each latent site, unless the model has no smooth, fixed density."""
    for name, site in trace.items():
        if site["type"] == "plate" and len(site["value"]) < site["args"][0]:
            raise ValueError(
                f"model's plate {name!r} takes a subsample, so its density is random; "
                "remove subsample_size"
            )
    latent = {n: s for n, s in trace.items() if s["type"] == "sample" and not s["is_observed"]}
    for name, site in latent.items():
        if type(site["fn"]).__name__ == "Delta":
            raise ValueError(f"model's site {name!r} is a Delta; make it numpyro.deterministic")
    refuse_discrete([name for name, site in latent.items() if site["fn"].support.is_discrete])
    return {name: site["value"] for name, site in latent.items()}
