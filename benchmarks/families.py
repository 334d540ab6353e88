"""The ordinal and quasi-Poisson families, on simulations and on NHANES."""

import argparse

import numpy as np
from common import compile_kernels, header, row, shared, timed
from truths import hidden_hours, mse, oracle, sd_ratios, with_bouts

import gmfpca

CUTPOINTS = np.array([0, 1.5, 3.0])
DAY = {"bin_width": 30, "periodic": True}
# The paper's case, subjects, points, and the bouts' memory.
SETTINGS = [(1, 500, 101, 0), (2, 500, 101, 0), (2, 200, 1440, 0.8), (2, 200, 1440, 0.93)]


def figures(case: int, n_subjects: int, n_points: int, memory: float, seed: int) -> list[float]:
    """Return the inflation, the excess over an oracle's error, the coverage and two cutpoints."""
    size = {"n_subjects": n_subjects, "n_visits": 5, "n_points": n_points}
    made = gmfpca.simulate("ordinal", **size, case=case, cutpoints=CUTPOINTS, seed=seed)
    made = with_bouts(made, memory, seed, cutpoints=CUTPOINTS) if memory else made
    fit, eta = gmfpca.fit(made.curves, "ordinal"), made.truth.linear_predictor()
    known = oracle(fit, made.truth, cutpoints=CUTPOINTS, inflation=fit.inflation)
    lower, upper = fit.intervals(link=True)
    excess = mse(fit, made.truth) / mse(known, made.truth) - 1
    coverage = np.mean((lower < eta) & (eta < upper))
    return [fit.inflation, 100 * excess, 100 * coverage, *fit.cutpoints[1:]]


def simulations(replicates: int) -> None:
    """Print a row for each setting, with Monte Carlo errors."""
    titles = "inflation", "error over the oracle's, %", "coverage, %", "cutpoint 1.5", "cutpoint 3"
    header("case", "subjects", "points", "memory", *titles)
    for setting in SETTINGS:
        found = np.array([figures(*setting, seed) for seed in range(replicates)])
        errors = found.std(axis=0, ddof=1) / np.sqrt(replicates)
        cells = zip(found.mean(axis=0), errors, (1, 1, 1, 3, 3), strict=True)
        row(*setting, *(f"{mean:.{n}f}±{error:.{n}f}" for mean, error, n in cells))


def nhanes(n_subjects: int) -> None:
    """Print each family's time, and how it scores subjects that it has not seen."""
    counts = gmfpca.read_curves(shared("data/nhanes_counts.csv.gz"), "SEQN", "weekday")
    counts = counts[counts.subject.factorize()[0] < n_subjects]
    header("family", "values", "seconds", "components", "inflation", "SD ratios")
    for family, text, curves in (
        ("binomial", "100 counts or more", counts.threshold(100)),
        ("ordinal", "cut at 100 and 2,020", counts.classify([100, 2020])),
        ("quasi_poisson", "counts / 1,000", counts.with_values(counts.values / 1000)),
    ):
        compile_kernels(family)
        new = curves.subject.factorize()[0] % 3 == 0
        (fit, seconds), test = timed(gmfpca.fit, curves[~new], family, **DAY), curves[new]
        partial = gmfpca.predict(fit, test.mask(hidden_hours(test)))
        ratios = ", ".join(map("{:.2f}".format, sd_ratios(gmfpca.predict(fit, test), partial)))
        kept = " + ".join(str(len(level.eigenvalues)) for level in fit.levels.values())
        row(family, text, f"{seconds:.0f}", kept, f"{fit.inflation:.1f}", ratios)


def main() -> None:
    """Print both tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=4)
    parser.add_argument("--subjects", type=int, default=1500)
    options = parser.parse_args()
    nhanes(options.subjects)
    simulations(options.replicates)


if __name__ == "__main__":
    main()
