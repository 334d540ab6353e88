"""Narrow peaks and rough paths, with the knots that the curves choose and with 35."""

import argparse
from collections.abc import Iterable

import numpy as np
from common import header, row

import gmfpca
from gmfpca.families import get_family

GRID, SUBJECT = np.linspace(0, 1, 500), np.repeat(np.arange(60), 20)
TOP = 150
PEAK = 0.5 ** ((2 * (GRID - GRID[TOP]) / 0.01) ** 2)  # a hundredth wide at half its height
PEAKS = [  # family, level, and the mean and SD of the peak's height
    ("poisson", -2, 3, 0.7),
    ("binomial", -2, 3, 0),
    ("poisson", 0, 0, 1),
    ("gaussian", 0, 0, 1.5),
    ("binomial", 0, 0, 2),
]


def fitted(
    family: str, eta: np.ndarray, subject: np.ndarray, knots: int | None, rng: np.random.Generator
) -> tuple[gmfpca.Fit, np.ndarray]:
    """Draw curves and fit them; return the fit, and the cells whose interval covers."""
    law, grid = get_family(family), np.linspace(0, 1, eta.shape[1])
    curves = gmfpca.Curves(law.draw(rng, law.inverse_link(eta), 1, 1.0), subject, grid=grid)
    fit = gmfpca.fit(curves, family, knots=knots, n_jobs=1)
    lower, upper = fit.intervals(link=True)
    return fit, (lower < eta) & (eta < upper)


def peak(family: str, level: float, mean: float, sd: float, knots: int | None, seed: int) -> list:
    """Return the intervals, the mean's and the SD's share of the truth, and the peak's coverage."""
    rng = np.random.default_rng(seed)
    height, constant, wave = rng.normal(size=(3, len(SUBJECT)))
    height = mean + sd * height
    smooth = level + 0.4 * (constant[:, None] + np.outer(wave[SUBJECT], np.cos(3 * GRID)))
    fit, covered = fitted(family, smooth + np.outer(height, PEAK), SUBJECT, knots, rng)
    found_mean = fit.mean.iloc[TOP] - smooth[:, TOP].mean()
    variance = 0.0
    for own in fit.levels.values():
        functions = own.eigenfunctions.to_numpy()
        variance += (
            functions[TOP] - functions[[TOP - 50, TOP + 50]].mean(0)
        ) ** 2 @ own.eigenvalues
    return [
        fit.settings["knots"],
        found_mean / height.mean() if mean else np.nan,
        np.sqrt(variance) / height.std() if sd else np.nan,
        100 * covered[:, PEAK > 0.1].mean(),
    ]


def rough(family: str, knots: int | None, seed: int) -> list:
    """Return the intervals, the inflation, the squared error and the coverage of 100 cosines."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(200), 5)
    k = np.arange(1, 101)[:, None]
    shapes = np.sqrt(2) * np.cos(np.pi * k * np.linspace(0, 1, 200)) * k**-0.65
    scores = 0.8 * rng.normal(size=(200, 100))[subject] + 0.6 * rng.normal(size=(1000, 100))
    eta = scores @ shapes - 0.5
    fit, covered = fitted(family, eta, subject, knots, rng)
    error = np.mean((fit.linear_predictor() - eta) ** 2)
    return [fit.settings["knots"], fit.inflation, error, 100 * covered.mean()]


def texts(found: Iterable[list]) -> list[str]:
    """Return the columns' means, with Monte Carlo errors."""
    table = np.array(list(found))
    errors = table.std(axis=0, ddof=1) / np.sqrt(len(table))
    cells = zip(table.mean(axis=0), errors, (0, 2, 2, 1), strict=True)
    return [f"{mean:.{n}f}±{error:.{n}f}" if mean == mean else "" for mean, error, n in cells]


def main() -> None:
    """Print a table of peaks, and one of rough paths."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=4)
    seeds = range(parser.parse_args().replicates)
    header("family", "height", "intervals", "mean", "SD", "coverage, %")
    for family, level, mean, sd in PEAKS:
        for knots in (None, 35)[: 1 + (mean * sd > 0)]:
            found = (peak(family, level, mean, sd, knots, seed) for seed in seeds)
            row(family, f"{mean} + {sd} z", *texts(found))
    header("family", "intervals", "inflation", "squared error", "coverage, %")
    for family in ("poisson", "gaussian"):
        for knots in (None, 35):
            row(family, *texts(rough(family, knots, seed) for seed in seeds))


if __name__ == "__main__":
    main()
