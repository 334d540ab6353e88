"""The subjects, features and terms of any regression on a fit's scores."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import one_of
from gmfpca.data.formulas import formula_columns
from gmfpca.errors import InputError
from gmfpca.inference.survey import SampleDesign, Survey, survey_settings
from gmfpca.numerics.workers import Workers
from gmfpca.regression.cox.evidence import Posteriors
from gmfpca.regression.cox.features import feature_table, plain_features, unmeasurable
from gmfpca.regression.cox.likelihood import column_scales
from gmfpca.regression.cox.score_design import ScoreDesign, is_score
from gmfpca.results.fit import Fit
from gmfpca.spelling import option

NO_COVARIATES, ONE_VISIT, NO_WEIGHT = "missing covariates", "one visit", "weight zero"


@dataclass(frozen=True)
class ScoreSubjects:
    """The subjects who have all that a model needs."""

    kept: np.ndarray  # their positions among the fit's subjects
    table: pd.DataFrame  # the covariates and the plain features
    design: ScoreDesign  # of those
    posteriors: Posteriors | None  # None takes the features as exact
    sample: SampleDesign | None
    excluded: pd.Series
    settings: dict[str, Any]
    notes: list[str]

    @classmethod
    def of(
        cls,
        fit: Fit,
        outcome: pd.DataFrame,
        no_outcome: str,
        formula: str | None,
        features: Any,
        calibrate: Any,
        per_sd: Any,
        survey: Survey | None,
    ) -> "ScoreSubjects":
        """Check the options; ``no_outcome`` is the reason given for a gap in the outcome."""
        one_of(per_sd, "per_sd", (False, True))
        calibrate, available = _calibrates(fit, calibrate), plain_features(fit)
        wanted = _feature_names(features, list(available.columns))
        named = formula_columns(formula, _every_column(fit, available))
        table = feature_table(fit, named)
        if calibrate:  # one visit says little about a subject's SD, and calibration knows that
            table = table.fillna(available.mean().to_dict())
        used = [name for name in available.columns if name in wanted or name in named]
        covariates = [name for name in named if name not in used]

        if survey is None and fit.settings.get("survey"):
            survey = Survey(**fit.settings["survey"])
        sample = None if survey is None else SampleDesign.of(survey, fit.curves)
        parts = {no_outcome: outcome, NO_COVARIATES: table[covariates], ONE_VISIT: table[used]}
        gaps = {reason: part.isna().any(axis=1) for reason, part in parts.items()}
        kept, excluded, notes = _complete(gaps, outcome.index, sample)
        table, sample = table.iloc[kept], None if sample is None else sample.select(kept)
        posteriors = None
        if calibrate and used:
            with Workers(1):
                posteriors = Posteriors.of(fit, kept, list(available.columns))
            hidden = [name for name in unmeasurable(posteriors) if name in used]
            notes += _untestable(hidden, named if isinstance(features, str) else used)
            wanted = [name for name in wanted if name not in hidden]

        units = dict.fromkeys(used, 1.0)
        if per_sd:
            units = dict(zip(used, column_scales(table[used].to_numpy()), strict=True))
        design = ScoreDesign.learn(formula, wanted, units, table)
        settings = {"formula": formula, "calibrate": calibrate, "per_sd": bool(per_sd)}
        settings["survey"] = survey_settings(survey)
        return cls(kept, table, design, posteriors, sample, excluded, settings, notes)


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
        scores = [name for name in available if is_score(name)]
        return {"all": available, "subject": scores, "none": []}[features]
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
    gaps: dict[str, pd.Series], subjects: pd.Index, sample: SampleDesign | None
) -> tuple[np.ndarray, pd.Series, list[str]]:
    """Return the rows of the subjects used, why each other one is not, and a warning of that."""
    reasons = pd.Series(np.select([*gaps.values()], [*gaps], ""), subjects, object, "reason")
    if sample is not None:
        reasons[sample.weight == 0] = NO_WEIGHT
    kept, counts = np.flatnonzero(reasons == ""), reasons.value_counts().reindex([*gaps]).dropna()
    listed = ", ".join(f"{count:,.0f} with {reason}" for reason, count in counts.items())
    note = (
        f"{counts.sum():,.0f} of {counts.sum() + len(kept):,.0f} subjects are left out: {listed}."
    )
    if "one visit" in counts:
        note += f" {option('features', 'subject')} keeps those with one visit."
    if len(kept) < 2:
        raise InputError(f"Too few subjects are complete. {note}")
    return kept, reasons[reasons != ""], [note] if len(counts) else []
