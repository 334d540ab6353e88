"""Seconds a bin on one core: the native local fits, lme4 on bin totals, and statsmodels.

The native engine sweeps all 1,440 bins of 31 minutes, as a fit does, and its time includes the
binning. Its peers fit a bin every three hours.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import compile_kernels, header, row, shared, timed

import gmfpca

CENTRES = np.arange(0, 1440, 180)


def lme4_seconds(curves: gmfpca.Curves) -> float:
    """Return `glmer`'s mean time."""
    labels = pd.DataFrame({"subject": curves.subject, "curve": range(len(curves))})
    bins = {c: curves.values.take(range(c - 15, c + 16), axis=1, mode="wrap") for c in CENTRES}
    totals = pd.concat(labels.assign(centre=c, active=b.sum(axis=1)) for c, b in bins.items())
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        totals.to_csv(file.name)
        script = Path(__file__).with_suffix(".R")
        return float(subprocess.check_output(["Rscript", script, file.name]))


def seconds(curves: gmfpca.Curves, engine: str, centres: np.ndarray) -> float:
    """Return an engine's mean time."""
    options = {"bin_width": 30, "periodic": True, "n_jobs": 1, "progress": False}
    taken = timed(gmfpca.local_fits, curves, "binomial", engine=engine, centres=centres, **options)
    return taken[1] / len(centres)


compile_kernels()
every = gmfpca.read_curves(shared("data/nhanes_active_50plus.csv.gz"), "SEQN", "day")
header("subjects", "curves", "native, ms", "peer", "ms", "times the native")
for n_subjects, peer in ((200, "statsmodels"), (200, "lme4"), (1636, "lme4")):
    curves = every[every.subject.factorize()[0] < n_subjects]
    native = seconds(curves, "native", np.arange(1440))
    other = lme4_seconds(curves) if peer == "lme4" else seconds(curves, peer, CENTRES)
    times = f"{1e3 * native:.2f}", peer, f"{1e3 * other:,.0f}", f"{other / native:,.0f}"
    row(f"{n_subjects:,}", f"{len(curves):,}", *times)
