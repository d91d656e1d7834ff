"""NumPyro models as targets."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mdq._inputs.checks import import_extra
from mdq._models.model import as_density
from mdq._runtime.program import snapshot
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
        model: The model function. Discrete latent sites are summed out by enumeration, which needs
            funsor; the points do not hold them.
        args: The model's positional arguments, as a tuple. They may be traced.
        kwargs: The model's keyword arguments.

    Returns:
        The posterior density. It holds a copy of the data. Importing the model again with new
        data of the same shapes compiles nothing.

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
    import_extra("numpyro")
    from mdq._models.traces import read_model

    if not callable(model):
        raise TypeError(f"model must be a NumPyro model function; got {type(model).__name__}")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as (data,); got {type(args).__name__}")
    if not isinstance(kwargs, Mapping | None):
        raise TypeError(f"kwargs must be a dict; got {type(kwargs).__name__}")
    # The model is run again if the target is pickled, or JAX's precision is changed.
    args, kwargs = tuple(map(snapshot, args)), {k: snapshot(v) for k, v in (kwargs or {}).items()}
    return as_density(read_model(lambda: model(*args, **kwargs)))
