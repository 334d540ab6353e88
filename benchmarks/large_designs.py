"""Designs on real data against the two-level fit, and how time and memory grow with the groups.

Run it as ``python -m benchmarks.large_designs``.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd

import gmfpca
from benchmarks.common import compile_kernels, header, peak_gigabytes, row, shared, timed
from benchmarks.truths import hidden_loss, pedestrians
from tests.helpers.designs import coverage, simulate

_BY_DATE = "weekday", "(1 | subject) + (1 | date)"


def real() -> None:
    """Hide half of every fifth curve, in one stretch, and fit with and without the design."""
    licks = gmfpca.read_curves(shared("data/lick.csv.gz"), "id", ["session", "trial"])
    table = pd.read_csv(shared("data/dti.csv.gz"))
    years = {"years": table["visit.time"] / 365.25}
    tracts = gmfpca.Curves(table.filter(regex=r"^t\d+$"), table["id"], covariates=years)
    studies = {
        "Licks": (licks, "binomial", "", "(1 | subject/session)"),
        "Pedestrians, a year": (pedestrians("2023-01-01", "2023-12-31"), "poisson", *_BY_DATE),
        "DTI": (tracts, "gaussian", "years", "(1 + years | subject)"),
    }
    header("data", "curves", "design", "seconds", "loss", "two levels: seconds", "loss")
    for name, (curves, family, fixed, random) in studies.items():
        compile_kernels(family)
        rng, (n_curves, n_points) = np.random.default_rng(1), curves.values.shape
        after = (np.arange(n_points) - rng.integers(n_points, size=(n_curves, 1))) % n_points
        hidden, cells = (after < n_points // 2) & (rng.random((n_curves, 1)) < 0.2), []
        for terms in (random, "(1 | subject)"):
            formula = " + ".join(filter(None, [fixed, terms]))
            fit, seconds = timed(gmfpca.fit, curves.mask(hidden), family, formula=formula)
            cells += [f"{seconds:.1f}", f"{hidden_loss(fit, curves):.4g}"]
        row(name, f"{n_curves:,}", f"`{random}`".replace("|", "\\|"), *cells)


def one_fit(kind: str, n_subjects: int) -> tuple[int, float, float, float]:
    """Return the curves, the seconds, the peak gigabytes and the coverage of a binary fit."""
    compile_kernels()
    made = simulate(kind, "binomial", n_subjects, 9, seed=1)
    fit, seconds = timed(gmfpca.fit, made.curves, made.family, formula=made.formula)
    return len(made.curves), seconds, peak_gigabytes(), coverage(fit, made.predictor)


def sizes() -> None:
    """Multiply the groups by ten, each fit in a process of its own; crossed levels both grow."""
    header("design", "subjects", "curves", "seconds", "GB", "coverage, %")
    for kind in ("three", "crossed"):
        for n_subjects in (200, 2000):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                curves, seconds, memory, covered = pool.submit(one_fit, kind, n_subjects).result()
            figures = f"{seconds:.1f}", f"{memory:.2f}", f"{100 * covered:.1f}"
            row(kind, f"{n_subjects:,}", f"{curves:,}", *figures)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (real, sizes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    for chosen in parser.parse_args().parts:
        parts[chosen]()
