"""Cox models on the scores of a fit."""

from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import one_of
from gmfpca.data.formulas import formula_columns
from gmfpca.errors import InputError, warn
from gmfpca.inference.survey import SampleDesign, Survey, survey_settings
from gmfpca.numerics.workers import Workers
from gmfpca.regression.cox.evidence import Posteriors
from gmfpca.regression.cox.features import check_is_fit, feature_table, unmeasurable
from gmfpca.regression.cox.follow_up import follow_up
from gmfpca.regression.cox.likelihood import column_scales
from gmfpca.regression.cox.outcome import Outcome
from gmfpca.regression.cox.score_design import ScoreDesign
from gmfpca.regression.cox.score_model import ScoreStudy
from gmfpca.regression.cox.score_result import NO_WEIGHT, REASONS, ScoreCox, fit_model
from gmfpca.regression.cox.terms import Terms
from gmfpca.results.fit import Fit, loadings_of
from gmfpca.spelling import option


def score_cox(
    fit: Fit,
    time: Any,
    event: Any,
    formula: str | None = None,
    *,
    features: Any = "all",
    calibrate: bool | None = None,
    stepwise: bool = False,
    per_sd: bool = False,
    ties: str = "efron",
    horizon: float | None = None,
    survey: Survey | None = None,
) -> ScoreCox:
    """Regress a time to event on each subject's scores and covariates.

    Subjects that lack anything the model needs are left out, with a warning, and counted in the
    result. Its `compare` method gives the paper's four nested models.

    Parameters
    ----------
    fit : Fit
        Its `Fit.features` are the predictors, and its curves hold the covariates.
    time, event : column name, Series or array_like
        The length of follow-up, and 1 for an event or 0 for censoring. A Series is indexed by
        subject; an array has a value for each subject, in order of first appearance, or for
        each curve.
    formula : str, optional
        Covariates, such as ``"age + strata(gender)"``. It may name features too, for an
        interaction or a spline.
    features : {"all", "subject", "none"} or list of str
        The subject scores and the SDs of the visit scores; the former alone; neither; or those
        columns of `Fit.features`.
    calibrate : bool, optional
        Allow for the error of the features, so that hazard ratios are those of each subject's
        true scores and true SDs between visits. False takes `Fit.features` as exact, as the paper
        does. By default true if the fit holds the covariances of its scores, as those of `fit`,
        `mfpca` and `sample` do.
    stepwise : bool
        Start from all terms, covariates included, and drop or restore them by AIC.
    per_sd : bool
        Give each feature's effect for one standard deviation, rather than for one unit.
    ties : {"efron", "breslow"}
    horizon : float, optional
        Where the Brier score ends; by default when a tenth of the subjects remain.
    survey : Survey, optional
        Estimate for the population, with the design's standard errors. By default the fit's own
        design, if it has one.

    Returns
    -------
    ScoreCox
    """
    check_is_fit(fit)
    one_of(stepwise, "stepwise", (False, True))
    one_of(per_sd, "per_sd", (False, True))
    calibrate, available = _calibrates(fit, calibrate), fit.features()
    wanted = _feature_names(features, list(available.columns))
    followed = follow_up(fit.curves, time, event)
    named = formula_columns(formula, _every_column(fit, available))
    table = feature_table(fit, named)
    if calibrate:  # one visit says little about a subject's SD, and calibration knows how little
        table = table.fillna(available.mean().to_dict())
    used = [name for name in available.columns if name in wanted or name in named]
    covariates = [name for name in named if name not in used]

    if survey is None and fit.settings.get("survey"):
        survey = Survey(**fit.settings["survey"])
    sample = None if survey is None else SampleDesign.of(survey, fit.curves)
    gaps = [part.isna().any(axis=1) for part in (followed, table[covariates], table[used])]
    kept, excluded, notes = _complete(gaps, sample)
    table, sample = table.iloc[kept], None if sample is None else sample.select(kept)
    stratum = Terms.learn(formula, table).strata_of(table)
    outcome, posteriors = Outcome.of(followed.iloc[kept], ties, horizon, stratum, sample), None
    if calibrate and used:
        with Workers(1):
            posteriors = Posteriors.of(fit, kept)
        hidden = [name for name in unmeasurable(posteriors) if name in used]
        notes += _untestable(hidden, named if isinstance(features, str) else used)
        wanted = [name for name in wanted if name not in hidden]

    units = dict.fromkeys(used, 1.0)
    if per_sd:
        units = dict(zip(used, column_scales(table[used].to_numpy()), strict=True))
    design = ScoreDesign.learn(formula, wanted, units, table)
    outcome.check_columns(design.matrix, design.names)
    settings: dict[str, Any] = {
        "formula": formula,
        "calibrate": calibrate,
        "per_sd": bool(per_sd),
        "ties": ties,
    }
    settings["survey"] = survey_settings(survey)
    study = ScoreStudy(
        loadings_of(fit), outcome, table, design, posteriors, excluded, settings, notes
    )
    result = fit_model(study, list(design.groups), bool(stepwise))
    warn(*result.warnings)
    return result


def _calibrates(fit: Fit, calibrate: Any) -> bool:
    possible = fit.internals.score_covariance is not None
    if one_of(calibrate, "calibrate", (None, False, True)) and not possible:
        raise InputError(
            f"{option('calibrate', True)} needs the covariances of the scores, which this fit "
            "does not hold; use a result of gmfpca.fit or mfpca."
        )
    return possible if calibrate is None else bool(calibrate)


def _untestable(hidden: list[str], asked_by_name: list[str]) -> list[str]:
    """Refuse SDs that cannot be tested if they were named; otherwise say that they are left out."""
    if not hidden:
        return []
    reason = (
        f"The curves say too little about how subjects differ in {', '.join(hidden)} to support a "
        "test: that needs more visits, or more data in each."
    )
    if set(hidden) & set(asked_by_name):
        raise InputError(reason)
    return [f"{reason} The model leaves {'it' if len(hidden) == 1 else 'them'} out."]


def _feature_names(features: Any, available: list[str]) -> list[str]:
    if isinstance(features, str):
        one_of(features, "features", ("all", "subject", "none"))
        return [name for name in available if features == "all" or name.startswith(features)]
    if not pd.api.types.is_list_like(features):
        raise InputError(f"{option('features', features)}: give a list, or a name like 'all'.")
    return list(dict.fromkeys(one_of(name, "features", available) for name in features))


def _every_column(fit: Fit, features: pd.DataFrame) -> pd.DataFrame:
    """Return an empty table with all that a formula can name."""
    table = fit.curves.table
    for name in features.columns.intersection(table.columns):
        raise InputError(f"The covariate {name!r} has the name of a feature; rename it.")
    return pd.DataFrame(columns=[*table.columns, *features.columns])


def _complete(
    gaps: list[pd.Series], sample: SampleDesign | None
) -> tuple[np.ndarray, pd.Series, list[str]]:
    """Return the rows of the subjects used, why each other one is not, and a warning of that."""
    reasons = pd.Series(np.select(gaps, REASONS, ""), gaps[0].index, name="reason", dtype=object)
    if sample is not None:
        reasons[sample.weight == 0] = NO_WEIGHT
    kept, counts = np.flatnonzero(reasons == ""), reasons.value_counts().reindex(REASONS).dropna()
    listed = ", ".join(f"{count:,.0f} with {reason}" for reason, count in counts.items())
    note = (
        f"{counts.sum():,.0f} of {counts.sum() + len(kept):,.0f} subjects are left out: {listed}."
    )
    if "one visit" in counts:
        note += f" {option('features', 'subject')} keeps those with one visit."
    if len(kept) < 2:
        raise InputError(f"Too few subjects are complete. {note}")
    return kept, reasons[reasons != ""], [note] if len(counts) else []
