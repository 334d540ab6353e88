"""How often the 95% bands of covariate effects cover the truth."""

import argparse
import warnings

import numpy as np
from common import header, row
from joblib import Parallel, delayed
from truths import with_covariates

import gmfpca


def covered(family: str, n_subjects: int, seed: int) -> list[np.ndarray]:
    """Return each term's share of points inside the pointwise band, and if the joint one holds."""
    warnings.simplefilter("ignore", gmfpca.FitWarning)
    curves, effects, _ = with_covariates(family, n_subjects, seed)
    options = {
        "formula": "age + group + dose + unrelated",
        "n_components": 4,
        "n_jobs": 1,
        "progress": False,
    }
    fit, true = gmfpca.fit(curves, family, **options), effects.assign(unrelated=0.0).to_numpy()
    pointwise, joint = (
        (band.lower.to_numpy() < true) & (true < band.upper.to_numpy())
        for band in (fit.bands(joint=False), fit.bands(joint=True))
    )
    return [pointwise.mean(axis=0), joint.all(axis=0)]


def main() -> None:
    """Print two rows for each family."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--subjects", type=int, default=200)
    arguments = parser.parse_args()
    header("family", "band", "intercept", "age", "group", "dose", "unrelated")
    for family in ("binomial", "poisson", "gaussian"):
        runs = (
            delayed(covered)(family, arguments.subjects, k) for k in range(arguments.replicates)
        )
        for band, shares in zip(
            ("pointwise", "joint"), np.mean(Parallel(-1)(runs), 0), strict=True
        ):
            row(family, band, *map("{:.1%}".format, shares))


if __name__ == "__main__":
    main()
