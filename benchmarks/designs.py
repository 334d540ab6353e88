"""The default fit of nested, crossed and sloped designs, and of rough and sparse curves.

Run it as ``python -m benchmarks.designs``.
"""

import argparse
import re
from collections.abc import Callable
from functools import partial

import numpy as np

import gmfpca
from benchmarks.common import header, row, timed
from tests.helpers.designs import Simulated, cosines, coverage, error, oracle, simulate


def spectrum(decay: float, count: int = 25) -> list[Callable]:
    """Give the subjects and the visits that many cosines, whose variances fall as a power."""
    variances = np.arange(1, count + 1) ** -decay
    return [partial(cosines, variances=share * variances, first=1) for share in (0.64, 0.36)]


def brownian(grid: np.ndarray) -> np.ndarray:
    """Return a root of the covariance of Brownian motion."""
    return np.tril(np.ones((len(grid),) * 2)) / np.sqrt(len(grid))


def sparse(family: str, n_subjects: int, n_visits: int, seen: int, seed: int) -> Simulated:
    """Keep a few random points of each curve; a level has four components."""
    roots = [partial(cosines, variances=0.5 ** np.arange(4), first=first) for first in (1, 0)]
    made = simulate("two", family, n_subjects, n_visits, seed=seed, n_points=101, roots=roots)
    ranks = np.random.default_rng([seed, 1]).random(made.predictor.shape).argsort(axis=1)
    return made._replace(curves=made.curves.mask(ranks >= seen))


def settings() -> dict[str, Callable[..., Simulated]]:
    """Name the settings; each takes a seed."""
    found, rough = {}, partial(simulate, "two", n_subjects=400, n_visits=5, n_points=200)
    for family in ("binomial", "poisson"):
        for kind in ("three", "four", "crossed", "slopes"):
            found[f"{kind}, {family}"] = partial(simulate, kind, family, 160, 9)
        found[f"25 cosines, {family}"] = partial(rough, family, roots=spectrum(1.3))
        found[f"Brownian, {family}"] = partial(rough, family, roots=[brownian] * 2)
        found[f"6 points, {family}"] = partial(sparse, family, 300, 4, 6)
    return found | {"8 points, one visit, binomial": partial(sparse, "binomial", 500, 1, 8)}


def figures(made: Simulated) -> list[float]:
    """Return the coverage, the error over the oracle's, the inflation, seconds and variances."""
    fit, seconds = timed(gmfpca.fit, made.curves, made.family, formula=made.formula)
    excess = error(fit, made.predictor) / error(oracle(fit, made), made.predictor) - 1
    variances = [
        level.eigenvalues.sum() / (level.retained or 1) / made.variances[name]
        for name, level in fit.levels.items()
    ]
    return [100 * coverage(fit, made.predictor), 100 * excess, fit.inflation, seconds, *variances]


def rejections(n_subjects: int, seed: int) -> list[bool]:
    """Test null covariates of subjects, of sessions and of curves, by their joint bands."""
    made, rng = (
        simulate("three", "binomial", n_subjects, 18, seed=seed),
        np.random.default_rng(seed),
    )
    table = made.curves.table
    groups = {"a": ["subject"], "b": ["subject", "session"], "c": ["subject", "visit"]}
    nulls = {k: rng.normal(size=len(table))[table.groupby(by).ngroup()] for k, by in groups.items()}
    covariates = made.curves.covariates.assign(**nulls)
    curves = gmfpca.Curves(made.curves.values, table["subject"], covariates=covariates)
    lower, upper = gmfpca.fit(
        curves, "binomial", formula=f"a + b + c + {made.formula}", knots=10
    ).bands()
    return [bool(((lower[k] > 0) | (upper[k] < 0)).any()) for k in groups]


def with_errors(runs: list, digits: list[int]) -> list[str]:
    """Return each column's mean and Monte Carlo error."""
    means, errors = np.mean(runs, axis=0), np.std(runs, axis=0, ddof=1) / np.sqrt(len(runs))
    return [f"{a:.{n}f}±{b:.{n}f}" for a, b, n in zip(means, errors, digits, strict=False)]


def main() -> None:
    """Print a row for each setting, and the rejections of null covariates."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="of the settings to run")
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--tests", type=int, default=200, help="replicates of the null covariates")
    given = parser.parse_args()
    header("setting", "coverage, %", "excess error, %", "inflation", "seconds", "variances")
    for name, make in settings().items():
        if re.search(given.pattern, name):
            runs = [figures(make(seed=seed)) for seed in range(given.replicates)]
            texts = with_errors(runs, [1, 1, 2, 1, 2, 2, 2, 2])
            row(name, *texts[:4], ", ".join(texts[4:]))
    if given.tests:
        header("subjects", "rejected, %: of subjects", "of sessions", "of curves")
        runs = [100 * np.array(rejections(8, seed)) for seed in range(given.tests)]
        row(8, *with_errors(runs, [1] * 3))


if __name__ == "__main__":
    main()
