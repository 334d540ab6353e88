"""Calibration on real data: SD ratios, hidden hours, masked nights, rotation and imputation."""

import numpy as np
import pandas as pd
from common import header, row, shared
from truths import hidden_hours, hidden_loss, pedestrians, revealed

import gmfpca

DAY = {"bin_width": 30, "periodic": True}
NHANES_SUBJECTS = 1500


def held_totals(predicted: gmfpca.Fit, curves: gmfpca.Curves) -> list[str]:
    """Return the shares of hidden hours' and of whole days' totals in 90% imputation intervals."""
    shape = (len(curves), 24, -1)
    drawn = np.array([c.values.reshape(shape).sum(2) for c in gmfpca.impute(predicted, 99, seed=1)])
    true = curves.values.reshape(shape).sum(axis=2)
    hidden = np.isnan(predicted.curves.values).reshape(shape).any(axis=2)
    shares = []
    for totals, truth, counted in ((drawn, true, hidden), (drawn.sum(2), true.sum(1), True)):
        lower, upper = np.sort(totals, axis=0)[[4, 94]]
        shares.append(np.mean(((lower <= truth) & (truth <= upper))[counted & (truth == truth)]))
    return [f"{share:.0%}" for share in shares]


def held_out(name: str, curves: gmfpca.Curves, family: str, unit: str, **options: object) -> None:
    """Fit without a third of the subjects or curves, and print how those are scored and predicted.

    Where subjects are few, each third has its turn, and the hours are chosen several times.
    """
    codes = curves.subject.factorize()[0] if unit == "subjects" else np.arange(len(curves))
    thirds, seeds = (range(3), range(1, 5)) if curves.subject.nunique() < 100 else ([0], [1])
    sums, losses = 0, []
    for third in reversed(thirds):
        fit, test = (
            gmfpca.fit(curves[codes % 3 != third], family, **options),
            curves[codes % 3 == third],
        )
        partial = [gmfpca.predict(fit, test.mask(hidden_hours(test, seed))) for seed in seeds]
        sums = sums + revealed(gmfpca.predict(fit, test), *partial)
        losses += [hidden_loss(own, test) for own in partial]
    ratios = ", ".join(map("{:.2f}".format, np.sqrt(sums[:, 0] / sums[:, 1])))
    counts = " + ".join(str(len(level.eigenvalues)) for level in fit.levels.values())
    totals = held_totals(partial[0], test) if options else ["", ""]
    cells = counts, f"{fit.inflation:,.1f}", ratios, f"{np.mean(losses):.4g}", *totals
    row(f"{name}; new {unit}", *cells)


def nights(counts: gmfpca.Curves) -> None:
    """Print the top eigenvalue and the night's mean, with non-wear masked by either rule."""
    header("non-wear rule", "top eigenvalue", "step 3's", "00:00 to 06:00: observed", "fitted")
    for rule in ("choi", "troiano"):
        curves = counts.mask_nonwear(rule).threshold(100)
        fit = gmfpca.fit(curves, "binomial", **DAY)
        observed, level = curves.values[:, :360], fit.levels["subject"]
        fitted = np.where(np.isnan(observed), np.nan, fit.fitted()[:, :360])
        hours = (np.nanmean(part.reshape(-1, 6, 60), axis=(0, 2)) for part in (observed, fitted))
        tops = (f"{values.max():.2f}" for values in (level.eigenvalues, level.initial_eigenvalues))
        row(rule, *tops, *(" ".join(map("{:.2f}".format, means)) for means in hours))


def rotation(curves: gmfpca.Curves) -> None:
    """Print how the first subject score correlates with the time spent active."""
    fit = gmfpca.fit(curves, "binomial", **DAY)
    active = pd.Series(curves.values.mean(axis=1)).groupby(curves.subject).mean()
    header("scale", "correlation of the first subject score with time spent active")
    for scale, own in (("link", fit), ("response", gmfpca.rotate(fit))):
        row(scale, f"{own.levels['subject'].scores[1].corr(active):.2f}")


def main() -> None:
    """Print the three tables."""
    counts = gmfpca.read_curves(shared("data/nhanes_counts.csv.gz"), "SEQN", "weekday")
    counts = counts[counts.subject.factorize()[0] < NHANES_SUBJECTS]
    steps = gmfpca.read_curves(shared("data/fitbit_steps.csv.gz"), "id", "day")
    licks = pd.read_csv(shared("data/lick.csv.gz"))
    header("data", "components", "inflation", "SD ratios", "loss", "hours", "days")
    held_out("NHANES, active or not", counts.threshold(100), "binomial", "subjects", **DAY)
    held_out("NHANES counts", counts, "poisson", "subjects", **DAY)
    sessions = licks.groupby(["id", "session"]).ngroup()
    trials = gmfpca.Curves(licks.filter(regex=r"^t\d+$"), sessions)
    for unit in ("subjects", "curves"):
        held_out("Fitbit steps", steps, "poisson", unit, **DAY)
        held_out("Licks of sessions", trials, "binomial", unit)
        held_out("Pedestrians", pedestrians("2023-01-01", "2023-03-31"), "poisson", unit)
    nights(counts)
    rotation(counts.threshold(100))


if __name__ == "__main__":
    main()
