"""Coverage of a multinomial logit's probabilities by the categorical family."""

import argparse
import warnings

import numpy as np

import gmfpca
from tests.helpers.classes import multinomial

CASES = {  # the classes' mean log odds, and the length of a bout
    "3, equally common": ((0, 0, 0), 1),
    "3, one dominant": ((2, 0, -1), 1),
    "5": ((1, 0, 0, -1, -1), 1),
    "4, in bouts of 4 cells": ((1, 0, 0, -1), 4),
}


def measured(means: tuple[int, ...], bout: int, seed: int) -> list[float]:
    """Return the coverage, that of the worst class, and the probabilities' error."""
    curves, truth = multinomial(means, seed, bout=bout)
    fit = gmfpca.fit(curves, "categorical", knots=12, n_jobs=1)
    lower, upper = fit.intervals()
    covered = 100 * np.mean((lower <= truth) & (truth <= upper), axis=(0, 1))
    return [covered.mean(), covered.min(), np.sqrt(np.mean((fit.probabilities() - truth) ** 2))]


def main() -> None:
    """Print a row for each case, with Monte Carlo errors."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=6)
    studies = parser.parse_args().studies
    warnings.simplefilter("ignore", gmfpca.FitWarning)
    print(
        "| Classes | Coverage, % | Of the worst class | Error of a probability |\n|---|---|---|---|"
    )
    for name, case in CASES.items():
        found = np.array([measured(*case, seed) for seed in range(10, 10 + studies)])
        errors = found.std(axis=0, ddof=1) / np.sqrt(studies)
        cells = zip(found.mean(axis=0), errors, (1, 1, 3), strict=True)
        print(f"| {name} |", *(f"{x:.{n}f} ({e:.{n}f}) |" for x, e, n in cells), flush=True)


if __name__ == "__main__":
    main()
