"""A whole study of 100 runs, against an optimised Latin hypercube and OpenTURNS.

`python -m benchmarks.study [tuned | rough | fresh | failures] [peers] [float32] [names]`

Errors are root mean squares over the designs, as multiples of those of the plain values on SciPy's
`LatinHypercube(optimization="random-cd")`. The truth is from 2¹⁹ Sobol points. The problems of
`fresh` had no part in choosing any default. `peers` needs `pip install openturns`.
"""

import sys
import warnings
from functools import cache

import jax
import numpy as np
from scipy import special, stats
from scipy.stats import qmc

import mdq

N, DESIGNS, HYPERCUBES = 100, 10, 20


def uniform(**ends):
    return {name: stats.uniform(low, high - low) for name, (low, high) in ends.items()}


def triangular(low, high):
    return stats.triang(0.5, low, high - low)


def lognormal(mean, cv):
    return stats.lognorm(np.log1p(cv**2) ** 0.5, scale=mean / np.hypot(1, cv))


def normals(d):
    return {f"x{j:02}": stats.norm() for j in range(d)}


def matrix(p):
    return np.column_stack([p[name] for name in sorted(p)])


def direction(d):
    a = np.random.default_rng(d).normal(size=d)
    return a / np.linalg.norm(a)


def borehole():
    laws = {"rw": stats.norm(0.1, 0.0161812), "r": stats.lognorm(1.0056, scale=np.exp(7.71))}
    laws |= uniform(Tu=(63070, 115600), Hu=(990, 1110), Tl=(63.1, 116), Hl=(700, 820))
    laws |= uniform(L=(1120, 1680), Kw=(9855, 12045))

    def flow(p):
        log = np.log(p["r"] / p["rw"])
        drag = 1 + 2 * p["L"] * p["Tu"] / (log * p["rw"] ** 2 * p["Kw"]) + p["Tu"] / p["Tl"]
        return 2 * np.pi * p["Tu"] * (p["Hu"] - p["Hl"]) / (log * drag)

    return laws, {}, flow


def flood():
    laws = {"Q": stats.gumbel_r(1013, 300), "Ks": stats.truncnorm(-15 / 8, np.inf, 30, 8)}
    laws |= {"Zv": triangular(49, 51), "Zm": triangular(54, 56), "Hd": stats.uniform(7, 2)}
    laws |= {"L": triangular(4990, 5010), "B": triangular(295, 305)}
    laws["bed"] = {"clean": 0.6, "weedy": 0.3, "blocked": 0.1}

    def overflow(p):
        friction = p["Ks"] * np.select([p["bed"] == "weedy", p["bed"] == "blocked"], [0.8, 0.5], 1)
        depth = (p["Q"] / (p["B"] * friction * np.sqrt((p["Zm"] - p["Zv"]) / p["L"]))) ** 0.6
        return p["Zv"] + depth - p["Hd"] - 55.5

    return laws, {("Zv", "Zm"): 0.5}, overflow


def wing_weight():
    laws = uniform(S=(150, 200), Wf=(220, 300), A=(6, 10), sweep=(-10, 10), q=(16, 45))
    laws |= uniform(taper=(0.5, 1), t=(0.08, 0.18), N=(2.5, 6), Wd=(1700, 2500), Wp=(0.025, 0.08))

    def weight(p):
        c = np.cos(np.radians(p["sweep"]))
        shape = p["S"] ** 0.758 * (p["A"] / c**2) ** 0.6 * p["taper"] ** 0.04
        load = p["Wf"] ** 0.0035 * p["q"] ** 0.006 * (p["N"] * p["Wd"]) ** 0.49
        return 0.036 * shape * load * (100 * p["t"] / c) ** -0.3 + p["S"] * p["Wp"]

    return laws, {}, weight


def ishigami():
    laws = uniform(**dict.fromkeys("abc", (-np.pi, np.pi)))
    return laws, {}, lambda p: np.sin(p["a"]) * (1 + 0.1 * p["c"] ** 4) + 7 * np.sin(p["b"]) ** 2


def step():
    return normals(5), {}, lambda p: 1.0 * (matrix(p) @ direction(5) > 0.4)


def step_in_one():
    return normals(5), {}, lambda p: 1.0 * (p["x01"] > 0.4) + 0.2 * p["x02"]


def cosine():
    return normals(20), {}, lambda p: np.cos(2 * matrix(p) @ direction(20) + 0.7)


def piston():
    laws = uniform(M=(30, 60), S=(0.005, 0.02), V=(0.002, 0.01), k=(1000, 5000), P=(9e4, 11e4))
    laws |= uniform(Ta=(290, 296), T0=(340, 360))

    def cycle(p):
        gas, k = p["P"] * p["V"] * p["Ta"] / p["T0"], p["k"]
        force = p["P"] * p["S"] + 19.62 * p["M"] - k * p["V"] / p["S"]
        volume = p["S"] / (2 * k) * (np.sqrt(force**2 + 4 * k * gas) - force)
        return 2 * np.pi * np.sqrt(p["M"] / (k + p["S"] ** 2 * gas / volume**2))

    return laws, {}, cycle


def cantilever():
    laws = {"E": lognormal(2.9e7, 0.05), "X": stats.norm(500, 100), "Y": stats.gumbel_r(950, 80)}
    laws |= {"w": stats.norm(2.5, 0.1), "t": stats.norm(3.5, 0.15)}

    def deflection(p):
        load = np.hypot(p["Y"] / p["t"] ** 2, p["X"] / p["w"] ** 2)
        return 4e6 * load / (p["E"] * p["w"] * p["t"])

    return laws, {("X", "Y"): 0.4, ("w", "t"): -0.3}, deflection


def oscillator():
    laws = {"m": stats.norm(1, 0.05), "c1": stats.norm(1, 0.1), "c2": stats.norm(0.1, 0.01)}
    laws |= {"r": stats.norm(0.5, 0.05), "F": stats.norm(1, 0.2), "t": stats.norm(1, 0.2)}

    def margin(p):
        rate = np.sqrt((p["c1"] + p["c2"]) / p["m"])
        return 3 * p["r"] - abs(2 * p["F"] / (p["m"] * rate**2) * np.sin(rate * p["t"] / 2))

    return laws, {}, margin


def project_cost():
    laws = {"faults": stats.poisson(3), "repair": lognormal(4, 0.4), "days": stats.gamma(9, 0, 5)}
    laws |= {"rate": stats.beta(2, 5, 1, 1), "site": {"near": 0.5, "far": 0.35, "remote": 0.15}}

    def cost(p):
        travel = np.select([p["site"] == "far", p["site"] == "remote"], [1.15, 1.5], 1)
        late = np.maximum(p["days"] - 55, 0)
        return travel * p["days"] * p["rate"] + p["faults"] * p["repair"] + 0.8 * late

    return laws, {("faults", "days"): 0.3}, cost


def robot_arm():
    laws = uniform(**{f"a{j}": (0, 2 * np.pi) for j in range(4)})
    laws |= uniform(**{f"l{j}": (0, 1) for j in range(4)})

    def reach(p):
        x = matrix(p)
        return abs((x[:, 4:] * np.exp(1j * x[:, :4].cumsum(axis=1))).sum(axis=1))

    return laws, {}, reach


def weakest_link():
    laws = {f"s{j:02}": stats.weibull_min(8, scale=10 + j / 4) for j in range(12)}
    return laws, {}, lambda p: matrix(p).min(axis=1)


GROUPS = {
    "tuned": (borehole, flood, wing_weight),
    "rough": (ishigami, step, step_in_one, cosine),
    "fresh": (piston, cantilever, oscillator, project_cost, robot_arm, weakest_link),
}


def from_cube(laws, correlation, u):
    """Inputs from uniform rows, written out without mdq."""
    names, cov = list(laws), np.eye(len(laws))
    for (a, b), value in correlation.items():
        cov[names.index(a), names.index(b)] = cov[names.index(b), names.index(a)] = value
    levels = special.ndtr(special.ndtri(u.clip(1e-9, 1 - 1e-9)) @ np.linalg.cholesky(cov).T)
    return {
        name: np.array(list(law))[np.searchsorted(np.cumsum(list(law.values()))[:-1], level)]
        if isinstance(law, dict)
        else law.ppf(level)
        for (name, law), level in zip(laws.items(), levels.T, strict=True)
    }


@cache
def hypercube(d, seed):
    return qmc.LatinHypercube(d, optimization="random-cd", rng=seed).random(N)


def figures(y, limit):
    return np.array([y.mean(), y.std(), np.quantile(y, 0.95), np.mean(y > limit)])


def answers(summary, limit):
    """Values in the first row, and errors in the second."""
    return np.array([summary.mean, summary.sd, summary.quantile(0.95), summary.above(limit)]).T


def by_openturns(u, y, fresh):
    """Predictions of a sparse polynomial chaos, and of kriging in normal scores."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    d, values = u.shape[1], ot.Sample(y[:, None])
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * d)
    size = basis.getEnumerateFunction().getBasisSizeFromTotalDegree(8 if d < 4 else 3 - (d > 10))
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    strategies = ot.FixedStrategy(basis, size), ot.LeastSquaresStrategy(selection)
    cube = ot.JointDistribution([ot.Uniform(0, 1)] * d)
    chaos = ot.FunctionalChaosAlgorithm(u, values, cube, *strategies)
    chaos.run()
    z, constant = special.ndtri(u), ot.ConstantBasisFactory(d).build()
    fitter = ot.GaussianProcessFitter(z, values, ot.MaternModel([d**0.5] * d, 2.5), constant)
    fitter.setOptimizationBounds(ot.Interval([0.1] * d, [100.0] * d))
    fitter.run()
    kriging = ot.GaussianProcessRegression(fitter.getResult())
    kriging.run()
    pairs = (chaos, fresh), (kriging, special.ndtri(fresh))
    return [np.ravel(model.getResult().getMetaModel()(x)) for model, x in pairs]


def rms(errors):
    return np.sqrt(np.mean(np.square(errors), axis=0))


def row(make, peers, failures):
    laws, correlation, f = make()
    d, target = len(laws), mdq.Marginals(laws, correlation=correlation)
    sobol = qmc.Sobol(d, rng=1).random(2**19)
    everything = f(from_cube(laws, correlation, sobol))
    limit = np.quantile(everything, 0.85) - 1e-9
    truth = figures(everything, limit)
    cubes = [hypercube(d, seed) for seed in range(HYPERCUBES)]
    values = [f(from_cube(laws, correlation, u)) for u in cubes]
    unit = rms([figures(y, limit) - truth for y in values]) + 1e-12

    found, plain, used = [], [], 0
    for key in range(DESIGNS):
        result = mdq.quantise(target, N, key=key)
        y = f(result.points)
        if failures:  # The worst case: the runs with the largest outputs are those that crash.
            y[np.argsort(y)[-4:]] = np.nan
        with warnings.catch_warnings(action="ignore" if failures else "error"):
            summary = mdq.summarise(y, result)
        found.append(answers(summary, limit))
        plain.append(figures(y[~np.isnan(y)], limit) - truth)
        used += summary.method == "surrogate"
    errors, bars = np.array(found)[:, 0] - truth, np.array(found)[:, 1]
    covered = abs(errors) <= 2 * bars + 1e-9
    ratios = [rms(plain), rms(errors), rms(bars)]
    if peers:
        fresh, runs = sobol[: 2**14], zip(cubes[:DESIGNS], values, strict=False)
        fits = [[figures(y, limit) - truth for y in by_openturns(*run, fresh)] for run in runs]
        ratios += list(rms(fits))
    cells = [", ".join(f"{r:.2f}" for r in ratio / unit) for ratio in ratios]
    print(
        f"| {make.__name__} | {d} | {used} | {covered.mean():.0%} | {' | '.join(cells)} |",
        flush=True,
    )
    return covered


def main(words):
    jax.config.update("jax_enable_x64", "float32" not in words)
    everything = [make for makers in GROUPS.values() for make in makers]
    chosen = [make for word in words for make in GROUPS.get(word, ())]
    chosen += [make for make in everything if make.__name__ in words]
    heads = ["problem", "d", f"surrogates in {DESIGNS}", "covered", "plain", "summarise", "bars"]
    heads += ["chaos", "kriging"] * ("peers" in words)
    print("Each cell is for the mean, the sd, the 95% quantile and a tail of 15%.\n")
    print(f"| {' | '.join(heads)} |\n{'|---' * len(heads)}|")
    covered = [row(make, "peers" in words, "failures" in words) for make in chosen or everything]
    print("\nWithin two errors:", np.vstack(covered).mean(axis=0).round(2))


if __name__ == "__main__":
    main(sys.argv[1:])
