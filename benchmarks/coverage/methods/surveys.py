"""`fit`, `mfpca` and `bootstrap` in a stratified cluster sample that favours high scores.

Run as a module, this prints the bias of the mean and the eigenvalues, with and without the survey.
"""

import argparse
import warnings
from functools import partial

import numpy as np

import gmfpca
from benchmarks.coverage.outcomes import Outcome, Setting, judge, judge_terms
from benchmarks.coverage.samples import SampledDesign, survey_options
from benchmarks.coverage.truth import Study, by_subject, by_visit, no_effect

COVARIATES = {
    "trend": (by_subject, lambda s: 0.3 * np.cos(np.pi * s)),
    "null": (by_visit, no_effect),
}
SIZE = {"n_subjects": 600, "n_visits": 3, "n_points": 40, "covariates": COVARIATES}
DESIGNS = {
    "mfpca": SampledDesign(**SIZE),
    "mfpca, a quarter missing": SampledDesign(gap=0.25, **SIZE),
    "fit, binary": SampledDesign("binomial", **SIZE),
    "fit, Poisson": SampledDesign("poisson", **SIZE),
    "fit, negative binomial": SampledDesign("negative_binomial", **SIZE),
}
_RESAMPLES = 50


def _fit(design: SampledDesign, study: Study, **options: object) -> "gmfpca.Fit":
    options |= {"formula": study.formula, "n_jobs": 1}
    if design.family == "gaussian":
        return gmfpca.mfpca(study.curves, n_components=(3, 2), **options)
    return gmfpca.fit(study.curves, design.family, bin_width=0.1, **options)


def _bands(design: SampledDesign, rng: np.random.Generator) -> dict[str, Outcome]:
    study = design.draw(rng)
    return judge_terms(_fit(design, study, **survey_options(design)), study.terms)


def _bootstrap(design: SampledDesign, rng: np.random.Generator) -> dict[str, Outcome]:
    study = design.draw(rng)
    fit = _fit(design, study, **survey_options(design))
    boot = gmfpca.bootstrap(fit, _RESAMPLES, seed=rng, n_jobs=1)
    outcomes = {"mean, joint": judge(*boot.mean_bands(), study.terms["Intercept"])}
    for name, truth in study.eigenvalues.items():
        outcomes[f"{name} eigenvalues"] = judge(*boot.eigenvalue_bands(name), truth, joint=False)
    return outcomes


SETTINGS = [
    *(Setting(name, partial(_bands, design)) for name, design in DESIGNS.items()),
    Setting("bootstrap of mfpca", partial(_bootstrap, DESIGNS["mfpca"]), 100),
]


def _errors(fit: "gmfpca.Fit", study: Study) -> list[float]:
    """Return the error of the mean's average, and the relative errors of the eigenvalues."""
    errors = [np.mean(fit.mean - study.terms["Intercept"])]
    for name, truth in study.eigenvalues.items():
        found = fit.levels[name].eigenvalues.reindex(range(1, len(truth) + 1), fill_value=0)
        errors.extend(found / truth - 1)
    return errors


def main() -> None:
    """Print each bias with its Monte Carlo error."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(DESIGNS))
    parser.add_argument("-n", "--replicates", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", gmfpca.FitWarning)
    print("| Setting | Survey | Mean | Subject 1 | Subject 2 | Subject 3 | Visit 1 | Visit 2 |")
    print("|---" * 8 + "|")
    for name in options.names:
        design = DESIGNS[name]
        studies = [design.draw(np.random.default_rng(k)) for k in range(options.replicates)]
        for used, survey in (("yes", survey_options(design)), ("no", {})):
            errors = np.array([_errors(_fit(design, own, **survey), own) for own in studies])
            bias, se = errors.mean(axis=0), errors.std(axis=0, ddof=1) / np.sqrt(len(errors))
            cells = [f"{b:+.1%} ± {e:.1%}" for b, e in zip(bias[1:], se[1:], strict=True)]
            cells = [name, used, f"{bias[0]:+.3f} ± {se[0]:.3f}", *cells]
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
