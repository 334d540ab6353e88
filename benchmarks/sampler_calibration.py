"""Simulation-based calibration of the native sampler, and coverage given the true functions."""

import argparse
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import special, stats

import gmfpca

SUBJECTS, VISITS, POINTS, COMPONENTS = 8, 3, 24, 2
RANKS, THIN = 20, 5  # the truth is ranked among 19 draws, far enough apart to be independent
QUANTITIES = ["eigenvalue"] * 4 + ["score"] * 2 + ["likelihood"]
# Each prior and the same law in SciPy; counts get light tails, so that they stay countable.
SETTINGS = {
    "binary": ("binomial", 0, gmfpca.Prior(), stats.invgamma(1)),
    "rare": ("binomial", -3.5, gmfpca.Prior("uniform", 2), stats.uniform(0, 2)),
    "heavy": ("binomial", 0, gmfpca.Prior("half_cauchy", 0.3), stats.halfcauchy(0, 0.3)),
    "poisson": ("poisson", 0, gmfpca.Prior(shape=4, scale=1), stats.invgamma(4)),
}


@cache
def template(family: str, n_subjects: int, n_visits: int, n_points: int, count: int) -> gmfpca.Fit:
    """Return a fit of this shape that holds the simulation's true eigenfunctions."""
    shape = {"n_subjects": n_subjects, "n_visits": n_visits, "n_points": n_points}
    made = gmfpca.simulate(family, **shape, case=2, seed=0)
    fit = gmfpca.fit(made.curves, family, n_components=count, progress=False)
    true = {name: own.eigenfunctions.iloc[:, :count] for name, own in made.truth.levels.items()}
    levels = {
        name: replace(level, eigenfunctions=true[name], remainder=None)
        for name, level in fit.levels.items()
    }
    return replace(fit, levels=levels)


def one_ranking(setting: str, replicate: int) -> np.ndarray:
    """Draw a truth from the prior and data from it; return its ranks among posterior draws."""
    family, intercept, prior, law = SETTINGS[setting]
    rng, fit = np.random.default_rng([1, replicate]), template(family, SUBJECTS, VISITS, POINTS, 2)
    phi, psi = (level.eigenfunctions.to_numpy().T for level in fit.levels.values())
    subject = np.repeat(np.arange(SUBJECTS), VISITS)
    eigenvalues = law.rvs((2, COMPONENTS), random_state=rng)
    upper = rng.normal(0, np.sqrt(eigenvalues[0]), (SUBJECTS, COMPONENTS))
    lower = rng.normal(0, np.sqrt(eigenvalues[1]), (len(subject), COMPONENTS))
    eta = intercept + upper[subject] @ phi + lower @ psi
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))

    def quantities(top: np.ndarray, bottom: np.ndarray, xi: np.ndarray, zeta: np.ndarray) -> list:
        at = intercept + xi[subject] @ phi + zeta @ psi
        likelihood = y * at - (np.exp(at) if family == "poisson" else np.logaddexp(0, at))
        return [*top, *bottom, xi[0, 0], zeta[0, 1], likelihood.sum()]

    curves = gmfpca.Curves(y, subject, grid=fit.curves.grid)
    given = replace(fit, curves=curves, mean=fit.mean * 0 + intercept)
    options = {"chains": 1, "tune": 50, "draws": (RANKS - 1) * THIN, "progress": False}
    draws = gmfpca.sample(given, prior=prior, seed=replicate, n_jobs=1, **options).idata.posterior
    names = ("subject_eigenvalue", "visit_eigenvalue", "subject_score", "visit_score")
    thinned = [draws[name].to_numpy()[0, ::THIN] for name in names]
    drawn = np.array([quantities(*draw) for draw in zip(*thinned, strict=True)])
    return np.sum(drawn < quantities(*eigenvalues, upper, lower), axis=0)


def uniformity(setting: str, replicates: int, bins: int = 10) -> np.ndarray:
    """Return each quantity's chi-squared p value for uniform ranks."""
    ranks = np.array([one_ranking(setting, replicate) for replicate in range(replicates)])
    counts = [np.bincount(column * bins // RANKS, minlength=bins) for column in ranks.T]
    return stats.chisquare(counts, axis=1).pvalue


def coverage(family: str, intercept: float, n_subjects: int, n_visits: int) -> dict[str, float]:
    """Return the share of each level's true scores inside their central 90% intervals."""
    shape = {"n_subjects": n_subjects, "n_visits": n_visits, "n_points": 101}
    made = gmfpca.simulate(family, **shape, case=2, intercept=intercept, seed=1)
    given = replace(template(family, *shape.values(), 4), curves=made.curves, mean=made.truth.mean)
    draws = gmfpca.sample(given, chains=1, tune=100, draws=500, seed=1, progress=False).idata
    shares = {}
    for name, level in made.truth.levels.items():
        low, high = np.quantile(draws.posterior[f"{name}_score"][0], [0.05, 0.95], axis=0)
        shares[name] = float(np.mean((low < level.scores) & (level.scores < high)))
    return shares


def main() -> None:
    """Print the least p value of each kind of quantity, and the coverages."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--subjects", type=int, default=1000, help="for the coverage")
    args = parser.parse_args()
    warnings.simplefilter("ignore", gmfpca.FitWarning)
    print("| setting | prior | least p: eigenvalues | scores | likelihood |\n" + "|---" * 5 + "|")
    for setting, (_, _, prior, _) in SETTINGS.items():
        p, kinds = uniformity(setting, args.replicates), np.array(QUANTITIES)
        least = " | ".join(f"{p[kinds == kind].min():.3f}" for kind in dict.fromkeys(kinds))
        print(f"| {setting} | {prior} | {least} |", flush=True)
    print("\n| family | intercept | 90% intervals: subject | visit |\n" + "|---" * 4 + "|")
    for family, intercept in (("binomial", 0), ("binomial", -3.5), ("poisson", 0)):
        shares = coverage(family, intercept, args.subjects, 5)
        print(f"| {family} | {intercept} | {shares['subject']:.1%} | {shares['visit']:.1%} |")


if __name__ == "__main__":
    main()
