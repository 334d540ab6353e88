"""How a curve's height, and where along the curve it is reached, move the hazard.

Fits the additive and the linear functional Cox model and compares them out of sample. Without a
file the cohort is simulated, with a hazard that only extreme values late in the curve move.

    python examples/functional_cox.py
    python examples/functional_cox.py days.csv --subject SEQN --time permth_exm --event mortstat \
        --formula "age + gender" --out results
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import gmfpca


def parse_arguments() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", help="a table with a row for each day of each subject")
    parser.add_argument("--subject", default="SEQN")
    parser.add_argument("--time", default="permth_exm")
    parser.add_argument("--event", default="mortstat")
    parser.add_argument("--formula", default="age + gender")
    parser.add_argument("--out", type=Path, default=Path())
    return parser.parse_args()


def main() -> None:
    """Fit both models, and write their surfaces and some survival curves."""
    arguments = parse_arguments()
    arguments.out.mkdir(parents=True, exist_ok=True)
    if arguments.data is None:
        curves = gmfpca.simulate_survival("x^3s", n_subjects=4000, n_points=48, seed=1).curves
        options = {"time": "time", "event": "event"}
    else:
        curves = gmfpca.read_curves(arguments.data, subject=arguments.subject)
        options = {name: getattr(arguments, name) for name in ("time", "event", "formula")}
        # Quantiles spread skewed activity over the whole surface, night and day alike.
        options |= {"transform": "quantile", "periodic": curves.time_of_day}

    models = {
        name: gmfpca.functional_cox(curves, model=name, **options)
        for name in ("additive", "linear")
    }
    additive = models["additive"]
    print(additive.summary(), "\n\nFive-fold cross-validation:")
    print(pd.DataFrame({name: fit.cross_validate(5).mean() for name, fit in models.items()}))

    figure, axes = plt.subplots(1, 3, figsize=(14, 3.8), layout="constrained")
    for ax, (name, fit) in zip(axes, models.items(), strict=False):
        gmfpca.plot.cox_surface(fit, ax=ax).set_title(name.capitalize(), loc="left")

    fifth = pd.qcut(additive.functional_term.rank(method="first"), 5, labels=range(1, 6))
    survival = additive.survival().groupby(fifth.rename("Fifth"), observed=True).mean()
    survival.T.plot(ax=axes[2], drawstyle="steps-post", colormap="cividis", ylabel="Survival")
    axes[2].set_title("By fifth of the functional term", loc="left")

    figure.savefig(arguments.out / "functional_cox.png", dpi=120)
    additive.surface().to_csv(arguments.out / "cox_surface.csv")
    print(f"\nWrote functional_cox.png and cox_surface.csv to {arguments.out.resolve()}")


if __name__ == "__main__":
    main()
