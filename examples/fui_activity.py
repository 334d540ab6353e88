"""Find when in the day age, gender and weekends change the odds of being active.

Without a file, the curves are simulated. A file is a wide table of 0/1 minutes with the columns
SEQN, day, weekday (1 is Sunday), age and gender, as from NHANES.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import gmfpca

# Weekdays 1 and 7 are the weekend.
FORMULA = "I((age - 65) / 10) + gender + I(weekday % 6 == 1) + (1 + day | SEQN)"


def simulate(n_subjects: int = 150) -> gmfpca.Curves:
    """Draw a week of half-hours: older people are less active late, weekends start late."""
    rng, hour = np.random.default_rng(1), np.arange(48) / 2
    subject, day = np.divmod(np.arange(7 * n_subjects), 7)
    age, gender = rng.integers(50, 85, n_subjects), rng.choice(["Female", "Male"], n_subjects)
    weekday = (subject + day) % 7 + 1

    def around(peak: float, width: float) -> np.ndarray:
        return np.exp(4 * (np.cos((hour - peak) * np.pi / 12) - 1) / width)

    eta = 2.2 * around(13, 4) - 2 - np.outer(age[subject] - 65, around(19, 1)) / 20
    eta -= np.outer(np.isin(weekday, (1, 7)), around(7, 0.5))
    eta += (rng.normal(0, 0.8, (n_subjects, 2)) @ [around(9, 3), around(20, 3)])[subject]
    eta += (rng.normal(0, 0.1, n_subjects)[subject] * (day - 3))[:, None]
    return gmfpca.Curves(
        rng.binomial(1, special.expit(eta)),
        pd.Series(subject, name="SEQN"),
        pd.Series(day + 1, name="day"),
        grid=60 * hour,
        covariates={"age": age[subject], "gender": gender[subject], "weekday": weekday},
        time_of_day=True,
    )


def main() -> None:
    """Fit the model, and write its coefficients, bands and figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path, help="a table of 0/1 activity")
    parser.add_argument("--out", type=Path, default=Path())
    parser.add_argument("--n-boot", type=int, default=50)
    args = parser.parse_args()

    curves = gmfpca.read_curves(args.path, "SEQN", "day") if args.path else simulate()
    fit = gmfpca.fui(curves, FORMULA, "binomial", n_boot=args.n_boot, periodic=True, seed=1)
    lower, upper = fit.bands()
    print(fit)
    print("Share of the day on which the joint 95% band excludes zero:")
    print(((lower > 0) | (upper < 0)).mean().drop("Intercept").round(2).to_string())

    args.out.mkdir(parents=True, exist_ok=True)
    columns = {"estimate": fit.coefficients, "se": fit.se, "lower": lower, "upper": upper}
    table = pd.DataFrame({name: frame.unstack() for name, frame in columns.items()})
    table.to_csv(args.out / "fui_coefficients.csv")
    gmfpca.plot.fui_coefficients(fit)[0].figure.savefig(args.out / "fui_coefficients.png", dpi=150)


if __name__ == "__main__":
    main()
