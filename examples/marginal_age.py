"""Daily activity by age and BMI: the marginal model on log counts.

Without arguments this runs on simulated days. For NHANES, give the file of minute counts (a row a
day, with SEQN and weekday) and the file of subjects (SEQN, age or RIDAGEYR, BMI).
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import gmfpca


def simulated_days(n_subjects: int = 300) -> gmfpca.Curves:
    """Draw four days a subject, in ten-minute steps; evenings quieten with age and with BMI."""
    rng, hours = np.random.default_rng(0), np.arange(144) / 6
    subject = np.repeat(np.arange(n_subjects), 4)
    age, bmi = rng.uniform(20, 85, n_subjects)[subject], rng.normal(28, 5, n_subjects)[subject]
    awake = 1 / (1 + np.exp(2 * (np.abs(hours - 14.5) - 7.5)))
    evening = np.exp(-(((hours - 19) / 3) ** 2))
    values = 4 * awake - np.outer((age - 20) / 40 + (bmi - 28) * age / 1500, evening)
    shapes = np.array([awake, np.sin(np.pi * hours / 12) * awake])
    scores = rng.normal(0, 0.6, (n_subjects, 2))[subject] + rng.normal(0, 0.6, (len(age), 2))
    values += scores @ shapes + rng.normal(size=values.shape)
    covariates = {"age": age, "BMI": bmi}
    return gmfpca.Curves(
        values, subject, grid=np.arange(144) * 10, covariates=covariates, time_of_day=True
    )


def nhanes_days(counts: Path, subjects: Path) -> gmfpca.Curves:
    """Read log(1 + count) for the subjects whose age and BMI are known."""
    curves = gmfpca.read_curves(counts, subject="SEQN", visit="weekday")
    table = pd.read_csv(subjects).rename(columns={"RIDAGEYR": "age"})
    curves = curves.join(table[["SEQN", "age", "BMI"]])
    known = curves.covariates[["age", "BMI"]].notna().all(axis=1).to_numpy()
    print(f"Leaving out {np.sum(~known)} days without age or BMI.")
    curves = curves[known]
    return curves.with_values(np.log1p(curves.values, dtype=np.float32))


def main() -> None:
    """Fit the surfaces, and save them with their figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", nargs="?", type=Path)
    parser.add_argument(
        "--subjects", type=Path, help="default: nhanes_subjects.csv.gz beside counts"
    )
    parser.add_argument("--out", type=Path, default=Path())
    options = parser.parse_args()
    if options.counts is None:
        curves = simulated_days()
    else:
        subjects = options.subjects or options.counts.with_name("nhanes_subjects.csv.gz")
        curves = nhanes_days(options.counts, subjects)

    # Centred at 25, the intercept is the mean day at that BMI.
    result = gmfpca.marginal(curves, "age", "I(BMI - 25)", periodic=True)
    print(result.summary())

    options.out.mkdir(parents=True, exist_ok=True)
    ages = [25, 45, 65, 80]
    slices = {term: result.surface(term, ages) for term in result.terms}
    pd.concat(slices, axis=1).to_csv(options.out / "marginal_slices.csv")
    gmfpca.plot.marginal_surface(result)[0].figure.savefig(options.out / "marginal_surfaces.png")
    gmfpca.plot.marginal_slices(result, at=ages)[0].figure.savefig(
        options.out / "marginal_slices.png"
    )


if __name__ == "__main__":
    main()
