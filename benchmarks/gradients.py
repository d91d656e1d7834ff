"""Derivatives through `quantise` beside the true ones, as a Markdown table.

Run `python -m benchmarks.gradients [--keys 3] [--float32] [names]`. Each target is a map of normal
noise, so the truth is the derivative of that map's mean over 2¹⁷ Sobol points, or a closed form.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma
from jax.scipy.stats import norm
from jax.tree_util import Partial
from scipy.stats import qmc

import mdq


class Case(NamedTuple):
    """A target and some expectations, as functions of a parameter; and the parameter's value."""

    target: Callable
    f: Callable
    exact: Callable
    at: float


def mapped(log_p, push, f, d, at):
    """The density log_p(t, x) of x = push(t, z), for a standard normal z."""

    def exact(t):
        z = qmc.MultivariateNormalQMC(np.zeros(d), rng=0).random(2**17)
        return jax.vmap(lambda z: f(push(t, z)))(z).mean(axis=0)

    return Case(lambda t: mdq.Density(Partial(log_p, t), np.zeros(d)), f, exact, at)


SHEAR, SHIFT = np.random.default_rng(0).normal(size=(8, 8)) / 3, np.linspace(1, 2, 8)


def normal(t, x):
    return -jnp.sum(jnp.linalg.solve(jnp.eye(8) + t * SHEAR, x - t * SHIFT) ** 2) / 2


def banana(sd, bend, x):
    return -((x[0] / sd) ** 2 + (x[1] - bend * (x[0] ** 2 - 100)) ** 2) / 2


def bent(sd, bend, z):
    return jnp.array([sd * z[0], z[1] + bend * ((sd * z[0]) ** 2 - 100)])


def funnel(sd, x):
    return -((x[0] / sd) ** 2 + 5 * x[0] + jnp.sum(x[1:] ** 2) * jnp.exp(-x[0])) / 2


def two_modes(share, centre, x):
    logs = jnp.array([norm.logpdf(x).sum(), norm.logpdf(x, jnp.array([centre, 0]), 0.7).sum()])
    return jax.nn.logsumexp(logs, b=jnp.array([1 - share, share]))


def of_two_modes(share, centre):
    beyond = (1 - share) * norm.sf(4.0) + share * norm.sf(4.0, centre, 0.7)
    return jnp.array([share * centre, 1 - share + share * (centre**2 + 0.49), beyond])


def counts(rate):
    import numpyro
    import numpyro.distributions as dist

    mean = numpyro.sample("mean", dist.Gamma(2.0, rate))
    numpyro.sample("y", dist.Poisson(mean), obs=np.array([3, 5, 6]))


def modes_case(parameters, at, kept=3):
    return Case(
        lambda t: mdq.Density(Partial(two_modes, *parameters(t)), np.zeros(2)),
        lambda x: jnp.array([x[0], x[0] ** 2, x[0] > 4])[:kept],
        lambda t: of_two_modes(*parameters(t))[:kept],
        at,
    )


def wide(t, x):
    return -jnp.sum((x / t - 1) ** 2) / 2


def wide_case(d):
    return Case(
        lambda t: mdq.Density(Partial(wide, t), np.zeros(d)),
        lambda x: jnp.array([x[0], x[1] ** 2, jnp.mean(x**2)]),
        lambda t: jnp.array([t, 2 * t**2, 2 * t**2]),
        1.5,
    )


Y = np.random.default_rng(1).normal(1.0, 1.5, 30)


def groups(sd, x):
    """mu ~ N(0, sd), a ~ N(mu, 1) and y ~ N(a, 1)."""
    return -((x[0] / sd) ** 2 + jnp.sum((x[1:] - x[0]) ** 2 + (Y - x[1:]) ** 2)) / 2


def of_groups(sd):
    variance = 1 / (sd**-2 + len(Y) / 2)
    mean = variance * Y.sum() / 2
    return jnp.array([mean, mean**2 + variance, (mean + Y.mean()) / 2])


CASES = {
    "normal": mapped(
        normal,
        lambda t, z: t * SHIFT + z + t * SHEAR @ z,
        lambda x: jnp.array([x[0], x[1] ** 2, x[2] * x[3], jax.nn.softplus(x[4] + x[5])]),
        8,
        0.5,
    ),
    "conjugate": Case(
        lambda t: mdq.from_numpyro(counts, (t,)),
        lambda x: jnp.array([x["mean"], x["mean"] ** 2, jnp.log(x["mean"])]),
        lambda t: jnp.array([16 / (t + 3), 16 * 17 / (t + 3) ** 2, digamma(16) - jnp.log(t + 3)]),
        1.0,
    ),
    "banana_width": mapped(
        lambda t, x: banana(t, 0.03, x),
        lambda t, z: bent(t, 0.03, z),
        lambda x: jnp.array([x[0] ** 2, x[1], jax.nn.softplus(x[0] + x[1])]),
        2,
        10.0,
    ),
    "banana_bend": mapped(
        lambda t, x: banana(10.0, t, x),
        lambda t, z: bent(10.0, t, z),
        lambda x: jnp.array([x[1] ** 2, jnp.log1p(x[1] ** 2), jax.nn.softplus(x[1])]),
        2,
        0.03,
    ),
    "funnel": mapped(
        funnel,
        lambda t, z: jnp.append(t * z[0], jnp.exp(t * z[0] / 2) * z[1:]),
        lambda x: jnp.array([x[0] ** 2, jax.nn.softplus(x[0]), jnp.log1p(x[1:] ** 2).mean()]),
        6,
        3.0,
    ),
    "mode_weight": modes_case(lambda t: (t, 8.0), 0.3),
    "mode_place": modes_case(lambda t: (0.3, t), 8.0, 2),
    "near_mode_weight": modes_case(lambda t: (t, 3.5), 0.3, 2),
    "near_mode_place": modes_case(lambda t: (0.3, t), 3.5, 2),
    "bound": Case(
        lambda t: mdq.Density(jnp.negative, 0.5, bounds=(0, t)),
        lambda x: jnp.array([x, jnp.exp(x)]),
        lambda t: jnp.array([1 - t / jnp.expm1(t), -t / jnp.expm1(-t)]),
        2.0,
    ),
    "groups": Case(
        lambda t: mdq.Density(Partial(groups, t), np.zeros(31)),
        lambda x: jnp.array([x[0], x[0] ** 2, x[1:].mean()]),
        of_groups,
        0.5,
    ),
    "normal100": wide_case(100),
    "normal1000": wide_case(1000),
}


def errors(case, key=0, n=100):
    """The relative error of the derivative of each expectation."""

    def expect(t):
        return mdq.quantise(case.target(t), n, key=key).expect(case.f, vectorise=True)

    return np.asarray(jax.jacfwd(expect)(case.at) / jax.jacfwd(case.exact)(case.at) - 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--keys", type=int, default=3)
    parser.add_argument("--float32", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", not arguments.float32)
    print("| target | median error | worst |\n|---|---|---|")
    for name in arguments.names:
        found = np.abs([errors(CASES[name], key) for key in range(arguments.keys)])
        print(f"| {name} | {np.median(found):.1%} | {found.max():.1%} |", flush=True)


if __name__ == "__main__":
    main()
