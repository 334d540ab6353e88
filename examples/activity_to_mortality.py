"""From minutes of being active or inactive to a model of mortality.

Decomposes binary days into subject and day-to-day patterns, then asks what the scores add to age
and gender. Without a file the cohort is simulated.

    python examples/activity_to_mortality.py
    python examples/activity_to_mortality.py days.csv --subject SEQN --threshold 100 \
        --time permth_exm --event mortstat --components 6 --out results
"""

import argparse
from pathlib import Path

import gmfpca


def parse_arguments() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", help="a table with a row for each day of each subject")
    parser.add_argument("--subject", default="SEQN")
    parser.add_argument("--time", default="permth_exm")
    parser.add_argument("--event", default="mortstat")
    parser.add_argument("--formula", default="age + gender")
    parser.add_argument("--threshold", type=float, help="the least active count, unless 0/1")
    parser.add_argument("--components", type=int, default=3, help="at each level")
    parser.add_argument("--out", type=Path, default=Path())
    return parser.parse_args()


def main() -> None:
    """Fit the curves, then the four Cox models, and write a table, a figure and the report."""
    arguments = parse_arguments()
    out = arguments.out
    out.mkdir(parents=True, exist_ok=True)
    if arguments.data is None:
        curves, time, event = (
            gmfpca.simulate_activity(n_subjects=300, seed=1).curves,
            "months",
            "died",
        )
    else:
        curves = gmfpca.read_curves(arguments.data, subject=arguments.subject)
        time, event = arguments.time, arguments.event
    if arguments.threshold is not None:
        curves = curves.threshold(arguments.threshold)

    fit = gmfpca.fit(
        curves, "binomial", bin_width=30, periodic=True, n_components=arguments.components
    )
    print(fit.summary())

    cox = gmfpca.score_cox(fit, time, event, arguments.formula, per_sd=True)
    comparison = cox.compare()
    print("\nHazard ratios, for one standard deviation of each score\n", comparison, sep="\n")

    # In sample, every added term looks like a gain.
    print("\nCross-validated concordance")
    for name, model in comparison.models.items():
        print(f"  {name:<15} {model.cross_validate(5)['concordance'].mean():.3f}")

    comparison.table.to_csv(out / "mortality_models.csv")
    gmfpca.plot.hazard_ratios(cox).figure.savefig(out / "hazard_ratios.png", dpi=120)
    gmfpca.report(fit, out / "report.html", cox=comparison)
    print(f"\nWrote mortality_models.csv, hazard_ratios.png and report.html to {out.resolve()}")


if __name__ == "__main__":
    main()
