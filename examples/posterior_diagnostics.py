"""Sample one posterior with Stan, PyMC and the native sampler, and examine the draws in ArviZ.

The Stan engine needs CmdStan; leave it out with `--engines native pymc`.
"""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import pandas as pd

import gmfpca

EIGENVALUES = ["subject_eigenvalue", "visit_eigenvalue"]


def save_figure(path: Path) -> None:
    """Save and close the figure that ArviZ has just drawn."""
    plt.savefig(path, dpi=100, bbox_inches="tight")
    plt.close("all")


def main() -> None:
    """Print each engine's summary and leave-one-out score, and save its plots."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--engines", nargs="+", default=["native", "stan", "pymc"])
    parser.add_argument("--subjects", type=int, default=40)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--out", type=Path, default=Path())
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)

    shape = {"n_subjects": arguments.subjects, "n_visits": 3, "n_points": 40}
    curves = gmfpca.simulate("binomial", **shape, case=2, seed=1).curves
    fit, summaries = gmfpca.fit(curves, "binomial", n_components=2), {}
    for engine in arguments.engines:
        idata = gmfpca.sample(
            fit,
            engine=engine,
            chains=2,
            draws=arguments.draws,
            seed=1,
            log_likelihood=True,
            posterior_predictive=True,
        ).idata
        summaries[engine] = az.summary(idata, var_names=EIGENVALUES)
        print(f"\n{engine}, leaving out one cell at a time:\n{az.loo(idata)}")
        az.plot_trace(idata, var_names=EIGENVALUES)
        save_figure(arguments.out / f"{engine}_trace.png")
        if az.__version__.startswith("0."):
            az.plot_ppc(idata, num_pp_samples=30)
        else:
            az.plot_ppc_pava(idata)
        save_figure(arguments.out / f"{engine}_predictive.png")

    table = pd.concat(summaries, names=["engine", "variable"])
    print("", table[["mean", "sd", "ess_bulk", "r_hat"]], sep="\n")
    table.to_csv(arguments.out / "eigenvalues.csv")


if __name__ == "__main__":
    main()
