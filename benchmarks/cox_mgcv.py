"""`functional_cox` beside mgcv on NHANES: agreement, and the best time of a few fits.

Both get each subject's average day in 10-minute blocks. mgcv's time is that of `gam` alone;
`functional_cox`'s includes the transformation, the concordance and the Brier score.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import gmfpca

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "nhanes_active_50plus.csv.gz"
MODELS = {"additive": "quantile", "linear": None}


def average_days(n_subjects: int | None) -> gmfpca.Curves:
    """Return the first subjects' average days."""
    days = gmfpca.read_curves(DATA, subject="SEQN", visit="day").coarsen(10, "sum")
    # Whole-number totals, divided once, are tied exactly in both programs.
    grouped = pd.DataFrame(days.values).groupby(days.subject, sort=False)
    means = grouped.sum().div(10 * grouped.size(), axis=0)[:n_subjects]
    table = days.covariates.groupby(days.subject, sort=False).first()[:n_subjects]
    return gmfpca.Curves(means.to_numpy(), means.index, grid=days.grid, covariates=table)


def run_mgcv(curves: gmfpca.Curves, model: str, repeats: int) -> pd.DataFrame:
    """Return mgcv's functional term, with its concordance and time on every row."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        curves.covariates.to_csv(folder / "subjects.csv", index=False)
        np.savetxt(folder / "curves.csv", curves.values, delimiter=",")
        script = Path(__file__).with_suffix(".R")
        subprocess.run(["Rscript", script, folder, model, str(repeats)], check=True)
        return pd.read_csv(folder / "mgcv.csv")


def compare(curves: gmfpca.Curves, model: str, repeats: int) -> dict[str, float]:
    """Fit one model with both programs."""
    options = {"model": model, "transform": MODELS[model], "periodic": True, "ties": "breslow"}
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        fit = gmfpca.functional_cox(curves, "permth_exm", "mortstat", "age + gender", **options)
        seconds.append(time.perf_counter() - start)
    mgcv = run_mgcv(curves, model, repeats)
    return {
        "correlation": np.corrcoef(fit.functional_term, mgcv["term"])[0, 1],
        "concordance": fit.concordance,
        "mgcv concordance": mgcv["concordance"][0],
        "seconds": min(seconds),
        "mgcv seconds": mgcv["seconds"][0],
    }


def main() -> None:
    """Print a row for each model."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, help="use only the first so many")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if not DATA.exists() or not shutil.which("Rscript"):
        sys.exit(f"This benchmark needs {DATA}, and Rscript with mgcv and survival.")
    curves = average_days(arguments.subjects)
    rows = {model: compare(curves, model, arguments.repeats) for model in MODELS}
    print(pd.DataFrame(rows).T.round(5).to_string())


if __name__ == "__main__":
    main()
