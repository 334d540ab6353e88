"""Regression of a subject's outcome on the scores of a fit."""

from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import check_type, one_of
from gmfpca.data.curves import Curves
from gmfpca.data.formulas import check_full_rank
from gmfpca.errors import InputError, warn
from gmfpca.families import get_family
from gmfpca.families.record import Family
from gmfpca.inference.bands import LEAST_FREEDOM, scarcity_notes
from gmfpca.inference.sandwich import sandwich
from gmfpca.inference.survey import SampleDesign, Survey
from gmfpca.numerics.workers import Workers
from gmfpca.regression.cox.features import Calibrated, scored_fit
from gmfpca.regression.cox.follow_up import subject_numbers
from gmfpca.regression.cox.frailty import UncertainDesign
from gmfpca.regression.cox.score_curves import ScoreCurves
from gmfpca.regression.cox.score_model import calibrated_design
from gmfpca.regression.cox.score_subjects import ScoreSubjects
from gmfpca.regression.cox.wald import Wald
from gmfpca.regression.glm.equations import Solution, solve_uncertain
from gmfpca.regression.glm.result import ScoreGlm
from gmfpca.results.fit import Fit
from gmfpca.results.joint import JointFit

_OUTCOMES = {
    "gaussian": "finite numbers",
    "binomial": "0 or 1",
    "poisson": "whole numbers of 0 or more",
    "quasi_poisson": "numbers of 0 or more",
}
_CASES_A_TERM = 5  # with fewer of the rarer outcome, estimates are biased away from zero


def score_glm(
    fit: Fit | JointFit,
    outcome: Any,
    covariates: Any = None,
    family: str = "gaussian",
    *,
    features: Any = "all",
    calibrate: bool | None = None,
    per_sd: bool = False,
    survey: Survey | None = None,
) -> ScoreGlm:
    """Regress a continuous, binary or count outcome on each subject's scores and covariates.

    Standard errors are robust, so counts may be overdispersed. Subjects that lack anything the
    model needs are left out, with a warning.

    Parameters
    ----------
    fit : Fit or JointFit
        Of any design with a ``subject`` level. Its curves hold the covariates.
    outcome : column name, Series or array_like
        A value for each subject, given like `score_cox`'s ``time``.
    covariates : str or list of str, optional
        A formula such as ``"age + gender"``, which may name features too; or column names.
    family : {"gaussian", "binomial", "poisson", "quasi_poisson"}
        The outcome's, with the identity, logit or log link.
    features, calibrate, per_sd, survey
        As in `score_cox`. By default the effects are those of the true scores and SDs.

    Returns
    -------
    ScoreGlm
    """
    whole, fit = fit, scored_fit(fit)
    law = get_family(one_of(family, "family", _OUTCOMES))
    values = _outcome(outcome, fit.curves, law)
    formula = _formula(covariates)
    chosen = ScoreSubjects.of(
        fit, values.to_frame(), "missing outcome", formula, features, calibrate, per_sd, survey
    )
    table, design, sample = chosen.table, chosen.design, chosen.sample
    values, terms = values.iloc[chosen.kept], pd.Index(["Intercept", *design.names], name="term")
    y, used = values.to_numpy(), design.features_in(*design.groups)
    weight = np.ones(len(y)) if sample is None else sample.effective_weight
    _check_model(chosen, y, list(terms))

    exact = UncertainDesign(design.matrix, np.zeros((1, len(design.names), 0)), np.zeros((1, 0, 0)))
    calibrated, uncertain = None, exact
    with Workers(1):
        if chosen.posteriors is not None and used:
            found = calibrated_design(chosen, used, design.covariates(table), weight)
            table, design, calibrated, uncertain = found
        columns = np.insert(uncertain.matrix, 0, 1, axis=1)
        slopes = np.insert(uncertain.slopes, 0, 0, axis=1)
        solution, corrected = solve_uncertain(
            law, y, weight, UncertainDesign(columns, slopes, uncertain.error)
        )
        if solution is None:
            raise InputError(
                "The data do not bound the coefficients: a term separates the outcomes, or a "
                "category has no events. Merge categories or remove terms."
            )
        wald = _wald(solution, calibrated, slopes, sample)

    notes = (
        chosen.notes + scarcity_notes(list(terms), wald.freedom) + _few_cases(law, y, len(terms))
    )
    if not (corrected and (calibrated is None or calibrated.calibration.converged)):
        notes.append(
            "The features are too uncertain for their effects to be corrected in full, so these "
            "are nearer zero than the true features'. Use fewer features."
        )
    warn(*notes)
    curves = ScoreCurves.of(whole)
    return ScoreGlm(
        family=family,
        coefficients=pd.Series(solution.coefficients, terms, name="coefficient"),
        covariance=pd.DataFrame(wald.covariance, terms, terms, copy=True),
        outcome=values.rename("outcome"),
        fitted=pd.Series(solution.mean, values.index, name="fitted"),
        features=table[used].copy(),
        reliability=None if calibrated is None else calibrated.signals().loc[used, "reliability"],
        excluded=chosen.excluded,
        settings=chosen.settings
        | {"features": used, "outcome": outcome if isinstance(outcome, str) else None},
        warnings=tuple(notes),
        _wald=wald.only(wald.freedom >= LEAST_FREEDOM),
        _curves=curves,
        _slopes=curves.slopes(design, table, weight, terms),
    )


def _outcome(given: Any, curves: Curves, family: Family) -> pd.Series:
    values = subject_numbers(given, curves, "outcome", _OUTCOMES[family.name])
    values = values.set_axis(curves.subject.unique())
    bad = np.isinf(values.to_numpy()) | family.invalid(values.to_numpy(), 1)
    if bad.any():
        raise InputError(
            f"outcome is {values.iloc[bad.argmax()]:g} for subject {values.index[bad.argmax()]}; "
            f"give {_OUTCOMES[family.name]}, or choose another family than {family.name!r}."
        )
    return values


def _formula(covariates: Any) -> str | None:
    check_type(covariates, "covariates", str | list | tuple | None, "a formula, or column names")
    if isinstance(covariates, list | tuple):
        names = (name if str(name).isidentifier() else f"`{name}`" for name in covariates)
        return " + ".join(names) or None
    return covariates


def _check_model(chosen: ScoreSubjects, y: np.ndarray, names: list[str]) -> None:
    if chosen.design.terms.strata_of(chosen.table) is not None:
        raise InputError("strata() serves only a Cox model; give the column as a covariate.")
    if np.ptp(y) == 0:
        raise InputError(f"The outcome is {y[0]:g} for every subject, so nothing can predict it.")
    if len(y) <= len(names):
        raise InputError(
            f"{len(y)} subjects cannot determine {len(names)} coefficients; use fewer features."
        )
    check_full_rank(np.insert(chosen.design.matrix, 0, 1, axis=1), names)


def _few_cases(family: Family, y: np.ndarray, n_terms: int) -> list[str]:
    cases = min(np.sum(y > 0), np.sum(y < family.highest_rate))
    note = (
        f"{cases} cases are few for {n_terms} terms, so effects will be overstated; use fewer "
        "features."
    )
    return [note] if family.binned and cases < _CASES_A_TERM * n_terms else []


def _wald(
    solution: Solution,
    calibrated: Calibrated | None,
    slopes: np.ndarray,
    sample: SampleDesign | None,
) -> Wald:
    """Add each subject's influence through the calibration to that through its outcome."""
    equations, inverse, coefficients = solution.equations, solution.inverse, solution.coefficients
    whole, freedom = sandwich(equations, inverse, np.eye(len(inverse))[:, None])
    freedom, unit = freedom[:, 0], np.zeros_like(whole)
    if sample is not None:
        whole, freedom = equations.scores @ inverse.T, np.minimum(freedom, sample.freedom)
    if calibrated is not None:
        through, unit = calibrated.errors(slopes, coefficients, solution.sensitivities)
        whole = whole + through
    if sample is not None:
        whole, unit = sample.root(whole), sample.root(unit)
    null_se, unit_error = np.linalg.norm([whole - coefficients * unit, unit], axis=1)
    return Wald(whole.T @ whole, null_se, unit_error, freedom)
