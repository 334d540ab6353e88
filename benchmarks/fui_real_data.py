"""Time fui on DTI, licking and NHANES curves, and compare it with lme4 and fastFMM."""

import argparse
import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gmfpca

SHARED = Path(__file__).resolve().parents[2] / "shared"


def load(name: str, subject: str) -> gmfpca.Curves:
    """Read one of the wide tables."""
    return gmfpca.read_curves(SHARED / "data" / f"{name}.csv.gz", subject)


def reference(name: str) -> dict[str, np.ndarray]:
    """Read R's results as grid x term arrays."""
    results = json.loads((SHARED / "reference" / f"{name}.json").read_text())
    return {key: np.array(value).T for key, value in results.items()}


def timed(label: str, curves: gmfpca.Curves, formula: str, family: str, **options: Any) -> Any:
    """Fit once and print the time, after a small fit that loads the compiled code."""
    gmfpca.fui(
        curves[curves.subject.isin(curves.subject.unique()[-30:])],
        "(1 | subject)",
        family,
        n_boot=0,
    )
    start, cpu = time.perf_counter(), time.process_time()
    fit = gmfpca.fui(curves, formula, family, seed=1, **options)
    seconds = f"{time.perf_counter() - start:.2f} s ({time.process_time() - cpu:.2f} s of CPU)"
    converged = f"{fit.points['converged'].sum()} of {len(fit.points)} points converged"
    print(f"{label}: {seconds}; {converged}", flush=True)
    return fit


def dti(args: argparse.Namespace) -> None:
    """Compare the analytic fit with fastFMM's, in its standard errors."""
    curves, expected = load("dti", "id"), reference("fui_dti")
    curves = curves[~np.isnan(curves.values).any(axis=1)]
    formula = "case + sex + I(`visit.time` / 365.25) + (1 | id)"
    fit = timed("DTI, analytic", curves, formula, "gaussian", n_jobs=args.n_jobs)
    boot = timed(
        "DTI, bootstrap", curves, formula, "gaussian", n_jobs=args.n_jobs, n_boot=args.n_boot
    )
    se = expected["se"]
    table = {
        "raw, largest gap": ((fit.raw - expected["raw"]).abs() / se).max(),
        "smooth, mean gap": ((fit.coefficients - expected["smooth"]).abs() / se).mean(),
        "least SE ratio": (fit.se / se).min(),
        "largest SE ratio": (fit.se / se).max(),
        "bootstrap SE ratio": (boot.se / se).mean(),
    }
    print(pd.DataFrame(table).round(5).to_string())


def lick(args: argparse.Namespace) -> None:
    """Compare the raw estimates with glmer's."""
    formula = "session + I(iri / 10) + (1 | id)"
    fit = timed("Licking", load("lick", "id"), formula, "binomial", n_jobs=args.n_jobs, n_boot=0)
    gap = (fit.raw - reference("fui_lick")["raw"]).abs().max(axis=None)
    print(f"largest gap to glmer: {gap:.5f}")


def nhanes(args: argparse.Namespace) -> None:
    """Time the binary model with a random intercept and slope."""
    curves = load("nhanes_active_50plus", "SEQN")
    every = slice(None, None, args.step)
    curves = gmfpca.Curves(
        curves.values[:, every],
        curves.subject,
        grid=curves.grid[every],
        covariates=curves.covariates,
    )
    formula = "day + gender + age + C(weekday) + (1 + day | subject)"
    for n_boot in dict.fromkeys([0, args.n_boot]):
        options = {"n_boot": n_boot, "periodic": True, "n_jobs": args.n_jobs}
        fit = timed(f"NHANES, {n_boot} resamples", curves, formula, "binomial", **options)
    print(*fit.warnings, sep="\n")


def main() -> None:
    """Run the chosen comparisons."""
    cases = {case.__name__: case for case in (dti, lick, nhanes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", choices=list(cases), default=list(cases))
    parser.add_argument("--n-boot", type=int, default=100)
    parser.add_argument("--n-jobs", type=int)
    parser.add_argument("--step", type=int, default=1, help="use every n-th minute of NHANES")
    args = parser.parse_args()
    if not SHARED.is_dir():
        sys.exit("The real data are expected in ../shared, which is absent.")
    warnings.simplefilter("ignore", gmfpca.FitWarning)
    for name in args.data:
        cases[name](args)


if __name__ == "__main__":
    main()
