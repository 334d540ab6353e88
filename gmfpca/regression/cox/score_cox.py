"""Cox models on the scores of a fit."""

from typing import Any

from gmfpca.arguments import one_of
from gmfpca.errors import warn
from gmfpca.inference.survey import Survey
from gmfpca.regression.cox.features import scored_fit
from gmfpca.regression.cox.follow_up import follow_up
from gmfpca.regression.cox.outcome import Outcome
from gmfpca.regression.cox.score_curves import ScoreCurves
from gmfpca.regression.cox.score_model import ScoreStudy
from gmfpca.regression.cox.score_result import ScoreCox, fit_model
from gmfpca.regression.cox.score_subjects import ScoreSubjects
from gmfpca.results.fit import Fit, loadings_of
from gmfpca.results.joint import JointFit


def score_cox(
    fit: Fit | JointFit,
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
    fit : Fit or JointFit
        Of any design with a ``subject`` level. Its `Fit.features` are the predictors, and its
        curves hold the covariates.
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
    whole, fit = fit, scored_fit(fit)
    one_of(stepwise, "stepwise", (False, True))
    followed = follow_up(fit.curves, time, event)
    chosen = ScoreSubjects.of(
        fit, followed, "missing follow-up", formula, features, calibrate, per_sd, survey
    )
    table, design = chosen.table, chosen.design
    stratum = design.terms.strata_of(table)
    outcome = Outcome.of(followed.iloc[chosen.kept], ties, horizon, stratum, chosen.sample)
    outcome.check_columns(design.matrix, design.names)
    study = ScoreStudy(
        loadings_of(fit),
        outcome,
        table,
        design,
        chosen.posteriors,
        chosen.excluded,
        chosen.settings | {"ties": ties},
        chosen.notes,
        ScoreCurves.of(whole),
    )
    result = fit_model(study, list(design.groups), bool(stepwise))
    warn(*result.warnings)
    return result
