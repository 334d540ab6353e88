"""Joint against separate fits in simulation, and the hurdle against Poisson on real minutes.

python benchmarks/joint.py simulation [REPLICATES]
python benchmarks/joint.py fitbit|nhanes [SUBJECTS]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from common import compile_kernels, cpu_seconds, header, row, shared

import gmfpca
from gmfpca.answers.held_out import curve_losses

sys.path.append(str(Path(__file__).resolve().parents[1]))
from tests.helpers.outcomes import outcomes

POINTS = {"poisson": 100, "binomial": 30}
FILES = {"fitbit": "fitbit_steps.csv.gz", "nhanes": "nhanes_counts.csv.gz"}


def replicate(seed: int, related: bool) -> dict[str, float]:
    """Fit 200 subjects with 4 visits, jointly and separately."""
    curves, truth = outcomes(POINTS, 200, 4, seed, related)
    start = cpu_seconds()
    joint = gmfpca.fit(curves, {name: name for name in curves}, n_jobs=1)
    middle = cpu_seconds()
    alone = {name: gmfpca.fit(own, name, n_jobs=1) for name, own in curves.items()}
    found = {"time, joint / separate": (middle - start) / (cpu_seconds() - middle)}
    for name, wanted in truth.items():
        lower, upper = joint[name].intervals(link=True)
        found[f"{name}: coverage"] = np.mean((lower < wanted) & (wanted < upper))
        errors = (np.linalg.norm(own[name].linear_predictor() - wanted) for own in (joint, alone))
        found[f"{name}: error, joint / separate"] = np.divide(*errors)
    for level in joint.levels:
        squares = joint.correlation(*POINTS, level).to_numpy() ** 2
        found[f"{level}: RMS correlation"] = np.sqrt(squares.mean())
    return found


def simulation(count: int = 20) -> None:
    """Print means over replicates, with their Monte Carlo errors."""
    replicate(0, True)
    tables = [pd.DataFrame([replicate(k, own) for k in range(count)]) for own in (True, False)]
    header("Measure", "The same scores", "Unrelated")
    for name in tables[0]:
        row(name, *(f"{own[name].mean():.3f} ({own[name].sem():.3f})" for own in tables))


def real(name: str, n_subjects: int = 100) -> None:
    """Hide every sixth hour of the days, and compare it with 19 imputations."""
    table = pd.read_csv(shared(f"data/{FILES[name]}"), nrows=35 * n_subjects)
    table = table[table.iloc[:, 0].factorize()[0] < n_subjects]
    values = table.filter(regex=r"^t\d").to_numpy(float)
    kept = (np.nansum(values, axis=1) > 0) & ~np.isnan(values).any(axis=1)
    curves, rng = gmfpca.Curves(values[kept], table.iloc[kept, 0]), np.random.default_rng(0)
    hours = (np.arange(24) + rng.integers(6, size=(len(curves), 1))) % 6 == 0
    hidden = hours.repeat(60, axis=1)
    wanted = curves.values[hidden].reshape(-1, 60)
    print(f"{len(curves)} days; {np.mean(wanted == 0):.1%} of the hidden minutes are zero")
    header("Family", "Zeros drawn", "Hours within 90%", "Within 50%", "RMSE, hours", "Log loss")
    for family in ("hurdle", "poisson"):
        fit = gmfpca.fit(curves.mask(hidden), family, periodic=True)
        drawn = np.array([own.values[hidden] for own in gmfpca.impute(fit, 19, seed=0)])
        totals, total = drawn.reshape(19, -1, 60).sum(axis=2), wanted.sum(axis=1)
        # Ties, as among hours of zeros, are broken at random.
        rank = np.sum(totals + rng.random(totals.shape) < total + rng.random(total.shape), axis=0)
        inside = (f"{np.mean(np.abs(rank - 9.5) < reach):.1%}" for reach in (9, 5))
        error = fit.fitted()[hidden].reshape(-1, 60).sum(axis=1) - total
        loss = curve_losses(fit, curves, hidden, "log").sum() / hidden.sum()
        row(
            family,
            f"{np.mean(drawn == 0):.1%}",
            *inside,
            f"{np.sqrt(np.mean(error**2)):,.0f}",
            f"{loss:.3g}",
        )


if __name__ == "__main__":
    compile_kernels()
    part, *sizes = sys.argv[1:]
    simulation(*map(int, sizes)) if part == "simulation" else real(part, *map(int, sizes))
