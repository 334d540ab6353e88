"""Accuracy of `marginal` in the simulation of Chén et al. (2016), section 4.

Compares the two stages with the same estimator given the true covariance. Errors are integrated
squared errors over the grid and the observed range of the index.
"""

import argparse
from itertools import product

import numpy as np
import pandas as pd

import gmfpca
from gmfpca.numerics.splines import Smoother, Splines
from gmfpca.numerics.workers import Workers
from gmfpca.regression.marginal.equations import WorkingCovariance
from gmfpca.regression.marginal.surfaces import SurfaceData

GRID = np.arange(1, 101) / 100
SCORE_SD = np.sqrt(0.5 ** np.arange(4))[:, None]


def waves(*frequencies: int) -> np.ndarray:
    """Return a sine and a cosine for each number of half turns."""
    return np.sqrt(2) * np.array(
        [f(k * np.pi * GRID) for k in frequencies for f in (np.sin, np.cos)]
    )


LEGENDRE = np.polynomial.legendre.legvander(2 * GRID - 1, 3).T * np.sqrt([[1], [3], [5], [7]])
BETWEEN = SCORE_SD * waves(2, 4)
WITHIN = {"orthogonal": SCORE_SD * waves(6, 8), "not orthogonal": SCORE_SD * LEGENDRE}


def truth(x: np.ndarray) -> dict[str, np.ndarray]:
    """Return the two surfaces, grid x index value."""
    turn = 2 * np.pi * GRID[:, None]
    return {"Intercept": 2 - x + np.cos(turn), "z": 2 - x + np.sin(turn)}


def simulate(bases: str, n_subjects: int, sd: float, rng: np.random.Generator) -> gmfpca.Curves:
    """Draw two to four visits a subject, each with its own index and covariate."""
    subject = np.repeat(np.arange(n_subjects), rng.integers(2, 5, n_subjects))
    x, z = rng.random((2, len(subject)))
    values = (truth(x)["Intercept"] + z * truth(x)["z"]).T + rng.normal(0, sd, (len(x), len(GRID)))
    values += (rng.normal(size=(n_subjects, 4)) @ BETWEEN)[subject]
    values += rng.normal(size=(len(x), 4)) @ WITHIN[bases]
    return gmfpca.Curves(values, subject, grid=GRID, covariates={"x": x, "z": z})


def oracle_slope(
    curves: gmfpca.Curves, bases: str, sd: float, settings: dict, at: np.ndarray
) -> np.ndarray:
    """Estimate the slope surface under the true covariance."""
    x, z = curves.covariates.to_numpy().T
    smoother = Smoother.on_grid(GRID, settings["knots"])
    splines = Splines.even(x.min(), x.max(), settings["index_knots"] + 3)
    basis, covariates = smoother.orthonormal, np.column_stack([np.ones_like(z), z])
    working = WorkingCovariance(basis.T @ BETWEEN.T, basis.T @ WITHIN[bases].T, sd**2)
    with Workers(1) as workers:
        subject = curves.subject.to_numpy()
        problem = SurfaceData.prepare(
            curves.values, subject, x, covariates, smoother, splines, workers
        )
        return basis @ (splines.design(at) @ problem.solve(working, workers).coefficients[1]).T


def replicate(bases: str, n_subjects: int, sd: float, seed: int, **knots: int) -> dict[str, float]:
    """Fit one data set, and measure the slope's errors."""
    curves = simulate(bases, n_subjects, sd, np.random.default_rng(seed))
    fit = gmfpca.marginal(curves, "x", "z", n_jobs=1, progress=False, **knots)
    at = np.linspace(*fit.index_range, 21)
    true = truth(at)
    slopes = {
        "stage 1": fit.first_stage.surface("z", at).to_numpy(),
        "stage 2": fit.surface("z", at).to_numpy(),
        "true covariance": oracle_slope(curves, bases, sd, dict(fit.settings), at),
    }
    return {name: np.mean((slope - true["z"]) ** 2) for name, slope in slopes.items()}


def main() -> None:
    """Print a row for each of the paper's eight settings."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=12)
    parser.add_argument("--knots", type=int, default=argparse.SUPPRESS)
    parser.add_argument("--index-knots", type=int, default=argparse.SUPPRESS)
    knots = vars(parser.parse_args())
    count = knots.pop("replicates")
    rows = {}
    for number, setting in enumerate(product(WITHIN, (50, 100), (1.0, 2.0))):
        seeds = range(1000 * number, 1000 * number + count)
        rows[setting] = pd.DataFrame([replicate(*setting, seed, **knots) for seed in seeds]).mean()
    for bases in WITHIN:
        rows[bases, "all", "all"] = pd.DataFrame([rows[s] for s in rows if s[0] == bases]).mean()
    table = pd.DataFrame(rows).T.rename_axis(["bases", "subjects", "noise SD"])
    table.insert(3, "ratio", table["stage 2"] / table["true covariance"])
    print(table.round(4).to_string())


if __name__ == "__main__":
    main()
