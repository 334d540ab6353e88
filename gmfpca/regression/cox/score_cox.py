"""Cox models on the scores of a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import one_of
from gmfpca.errors import InputError, warn
from gmfpca.numerics.workers import Workers
from gmfpca.regression.cox import scalar
from gmfpca.regression.cox.common import (
    Engine,
    Outcome,
    check_complete,
    check_not_collinear,
    formula_columns,
)
from gmfpca.regression.cox.follow_up import follow_up, subject_table
from gmfpca.regression.cox.likelihood import Baseline, column_scales, row_sums
from gmfpca.regression.cox.score_design import ScoreDesign
from gmfpca.regression.cox.score_result import REASONS, ScoreCox
from gmfpca.results.fit import Fit, loadings_of


def score_cox(
    fit: Fit,
    time: Any,
    event: Any,
    formula: str | None = None,
    *,
    features: Any = "all",
    stepwise: bool = False,
    per_sd: bool = False,
    ties: str = "efron",
    horizon: float | None = None,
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
        Covariates, such as ``"age + gender"``. It may name features too, for an interaction or
        a spline.
    features : {"all", "subject", "none"} or list of str
        The subject scores and the SDs of the visit scores; the former alone; neither; or those
        columns of `Fit.features`.
    stepwise : bool
        Start from all terms, covariates included, and drop or restore them by AIC.
    per_sd : bool
        Give each feature's effect for one standard deviation, rather than for one unit.
    ties : {"efron", "breslow"}
    horizon : float, optional
        Where the Brier score ends; by default when a tenth of the subjects remain.

    Returns
    -------
    ScoreCox
    """
    _check_is_fit(fit)
    one_of(stepwise, "stepwise", (False, True))
    one_of(per_sd, "per_sd", (False, True))
    available = fit.features()
    wanted = _feature_names(features, list(available.columns))
    followed = follow_up(fit.curves, time, event)
    named = formula_columns(formula, _curve_table(fit, available))
    table = _subject_table(fit, named)
    used = [name for name in available.columns if name in wanted or name in named]
    covariates = [name for name in named if name not in used]

    gaps = [part.isna().any(axis=1) for part in (followed, table[covariates], table[used])]
    reasons = np.select(gaps, REASONS, "")
    kept = reasons == ""
    excluded = pd.Series(reasons[~kept], table.index[~kept], name="reason", dtype=object)
    if kept.sum() < 2:
        raise InputError(f"Too few subjects are complete. {_left_out(excluded, len(table))}")
    outcome, table = Outcome.of(followed[kept], ties, horizon), table[kept]
    units = dict.fromkeys(used, 1.0)
    if per_sd:
        units = dict(zip(used, column_scales(table[used].to_numpy()), strict=True))
    design = ScoreDesign.learn(formula, wanted, units, table)
    outcome.check_enough_events(len(design.names))
    check_not_collinear(design.matrix, design.names)

    settings = {"formula": formula, "per_sd": bool(per_sd), "ties": ties}
    notes = [_left_out(excluded, len(kept))] if len(excluded) else []
    study = _Study(fit, outcome, design, excluded, settings, notes)
    result = study.model(list(design.groups), bool(stepwise))
    warn(*result.warnings)
    return result


def _check_is_fit(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise InputError(
            f"Scores come from a Fit, not a {type(fit).__name__}; pass the result of gmfpca.fit, "
            "mfpca or, for new subjects, gmfpca.predict."
        )


def _feature_names(features: Any, available: list[str]) -> list[str]:
    if isinstance(features, str):
        one_of(features, "features", ("all", "subject", "none"))
        return [name for name in available if features == "all" or name.startswith(features)]
    if not pd.api.types.is_list_like(features):
        raise InputError(f"features={features!r}: give 'all', 'subject', 'none' or a list.")
    return list(dict.fromkeys(one_of(name, "features", available) for name in features))


def _curve_table(fit: Fit, features: pd.DataFrame) -> pd.DataFrame:
    """Return all that a formula can name, a row for each curve."""
    table = fit.curves.table
    for name in features.columns.intersection(table.columns):
        raise InputError(f"The covariate {name!r} has the name of a feature; rename it.")
    by_curve = features.iloc[fit.curves.subject.factorize()[0]].reset_index(drop=True)
    return pd.concat([table, by_curve], axis=1)


def _subject_table(fit: Fit, columns: list[str]) -> pd.DataFrame:
    table = subject_table(fit.curves, columns)
    return table.assign(**{name: column.to_numpy() for name, column in fit.features().items()})


def _left_out(excluded: pd.Series, n_subjects: int) -> str:
    counts = excluded.value_counts()
    reasons = ", ".join(
        f"{counts[reason]:,} with {reason}" for reason in REASONS if reason in counts
    )
    remedy = " features='subject' keeps those with one visit." if "one visit" in counts else ""
    return f"{len(excluded):,} of {n_subjects:,} subjects are left out: {reasons}.{remedy}"


@dataclass(frozen=True)
class _Study:
    """The subjects and candidate terms, from which any nested model can be fitted."""

    fit: Fit
    outcome: Outcome
    design: ScoreDesign
    excluded: pd.Series
    settings: dict[str, Any]
    notes: list[str]

    def model(self, candidates: list[str], stepwise: bool) -> ScoreCox:
        sets, design = self.outcome.sets, self.design
        chosen, history = candidates, None
        with Workers(1):
            if stepwise:
                steps = design.select(sets, slice(None), candidates)
                chosen = steps[-1].terms
                history = pd.DataFrame(steps)[["change", "aic"]].rename_axis("step")
            columns = scalar.columns_of(design.groups, chosen)
            estimate = scalar.fit_statsmodels(sets, design.matrix[:, columns])
        names = [design.names[column] for column in columns]
        engine = _Engine(
            self.outcome,
            estimate.baseline,
            self,
            candidates,
            stepwise,
            columns,
            estimate.coefficients,
        )
        features = [name for term in candidates for name in design.features_in(term)]
        return ScoreCox(
            **self.outcome.label(estimate, names, len(names)),
            excluded=self.excluded.copy(),
            steps=history,
            settings=self.settings
            | {"features": list(dict.fromkeys(features)), "stepwise": stepwise},
            warnings=(*self.notes, *self.outcome.doubts(estimate, names, len(names))),
            _engine=engine,
        )


@dataclass(frozen=True)
class _Engine(Engine):
    """The computations behind a `ScoreCox`."""

    study: _Study
    candidates: list[str]
    stepwise: bool
    columns: list[int]
    coefficients: np.ndarray

    def linear_predictor(self, data: Any) -> pd.Series:
        _check_is_fit(data)
        design, ours, theirs = self.study.design, loadings_of(self.study.fit), loadings_of(data)
        if ours.shape != theirs.shape or not np.allclose(ours, theirs):
            raise InputError(
                "That fit has other eigenfunctions, so its scores mean something else; score new "
                "subjects with gmfpca.predict(fit, curves)."
            )
        table = _subject_table(data, design.terms.columns)
        check_complete(table[:0], design.terms.columns)
        needed = [name for name in design.added if design.groups[name][0] in self.columns]
        complete = table[design.terms.columns + needed].notna().all(axis=1).to_numpy()
        risk = np.full(len(table), np.nan)
        if complete.any():
            matrix = design.apply(table[complete])[:, self.columns]
            risk[complete] = row_sums(matrix, self.coefficients)
        if not complete.all():
            warn(
                f"{(~complete).sum():,} subjects, such as {table.index[complete.argmin()]}, have "
                "one visit or a missing covariate, so their predictions are missing."
            )
        return pd.Series(risk, table.index, name="linear_predictor")

    def refit(self, training: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, Baseline]:
        sets, design, chosen = (
            self.outcome.sets.select(training),
            self.study.design,
            self.candidates,
        )
        if self.stepwise:
            chosen = design.select(sets, training, chosen)[-1].terms
        matrix = design.matrix[:, scalar.columns_of(design.groups, chosen)]
        estimate = scalar.fit_native(sets, matrix[training])
        return row_sums(matrix[held], estimate.coefficients), estimate.baseline

    def nested(self) -> dict[str, ScoreCox]:
        study, models = self.study, {}
        allowed = {"covariates": (), "subject scores": ("subject",), "visit SDs": ("",)}
        previous = None
        for label, prefixes in allowed.items():
            terms = [
                term
                for term in self.candidates
                if all(name.startswith(prefixes) for name in study.design.features_in(term))
            ]
            if terms != previous:
                models[label], previous = study.model(terms, stepwise=False), terms
        models["stepwise"] = study.model(self.candidates, stepwise=True)
        doubts = [text for model in models.values() for text in model.warnings]
        warn(*(text for text in dict.fromkeys(doubts) if text not in study.notes))
        return models
