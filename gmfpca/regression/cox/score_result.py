"""The result of `score_cox`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.errors import InputError, warn
from gmfpca.numerics.workers import Workers
from gmfpca.regression.cox.baseline import Baseline, Risk
from gmfpca.regression.cox.comparison import CoxComparison
from gmfpca.regression.cox.features import feature_table, scored_fit
from gmfpca.regression.cox.follow_up import check_complete
from gmfpca.regression.cox.result import CoxResult
from gmfpca.regression.cox.score_curves import ScoreCurves
from gmfpca.regression.cox.score_design import is_score
from gmfpca.regression.cox.score_model import ScoreModel, ScoreStudy
from gmfpca.regression.cox.score_subjects import NO_COVARIATES, NO_WEIGHT, ONE_VISIT
from gmfpca.results.fit import loadings_of

REASONS = ("missing follow-up", NO_COVARIATES, ONE_VISIT)
_FOLDS = 10  # the usual choice: each refit lacks only a tenth of the events


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ScoreCox(CoxResult):
    """A Cox model on scores and covariates; it also has every attribute of `CoxResult`.

    Attributes
    ----------
    features : DataFrame
        The features as they enter the model, subject x feature, in their own units.
    reliability : Series or None
        For each feature, the share of its true variance beyond the covariates that a subject's
        curves reveal, on average. None where the features are taken as exact.
    excluded : Series
        The reason for each subject left out: "weight zero", "missing follow-up", "missing
        covariates" or (without calibration) "one visit", whichever applies first.
    steps : DataFrame or None
        The ``change`` made and the ``aic`` reached at each step of a stepwise selection.
    """

    features: pd.DataFrame
    reliability: pd.Series | None
    excluded: pd.Series
    steps: pd.DataFrame | None
    _model: ScoreModel
    _frailty_share: float

    @cached_property
    def cv_concordance(self) -> float:
        """The mean concordance over the ten folds of `cross_validate`; fewer if events are few."""
        folds = min(_FOLDS, self.n_events // 2)
        return float(self.cross_validate(folds)["concordance"].mean()) if folds > 1 else np.nan

    def _concordances(self) -> str:
        return f"{self.concordance:.3f}, and {self.cv_concordance:.3f} cross-validated"

    @property
    def counts(self) -> pd.Series:
        """How many subjects were used, and how many were left out for each reason."""
        counts = {reason: int((self.excluded == reason).sum()) for reason in REASONS}
        if self._outcome.sample is not None:
            counts[NO_WEIGHT] = int((self.excluded == NO_WEIGHT).sum())
        return pd.Series({"used": self.n_subjects} | counts, name="subjects")

    def __repr__(self) -> str:
        return (
            f"ScoreCox({len(self.coefficients)} terms; {self.n_subjects:,} subjects, "
            f"{self.n_events:,} events, {len(self.excluded):,} left out; concordance "
            f"{self.concordance:.3f}; {len(self.warnings)} warnings)"
        )

    @property
    def _curves(self) -> ScoreCurves | None:
        return self._model.study.curves

    def _describe(self) -> list[str]:
        lines = ["Cox model on scores"]
        if self._model.calibrated is not None:
            signals = self._model.calibrated.signals().loc[self.features.columns]
            lines.append(
                "Hazard ratios are those of the true scores and SDs, which are known with "
                f"reliability {signals.reliability.min():.2f} to {signals.reliability.max():.2f}"
            )
            if weak := ", ".join(signals.index[signals.weak]):
                lines.append(
                    f"Subjects barely differ beyond noise in {weak}: the tests hold, but any "
                    "effect there is understated"
                )
        elif len(self.features.columns):
            lines.append("Scores and their SDs are taken as exact, as in the paper")
        if self.steps is not None:
            lines.append(
                f"Chosen by AIC in {len(self.steps) - 1} steps; intervals and p-values take no "
                "account of the selection"
            )
        return lines

    def coefficient_function(self, level: float = 0.95, joint: bool = True) -> pd.DataFrame:
        """Return the effect of the subject scores as a curve over the grid, with a band.

        A subject's log hazard ratio is the average over the grid of this curve times its own
        departure from the mean, on the fit's link scale. The curve lies in the span of the
        components. Where a score interacts or bends, its effect is averaged over the subjects.

        Parameters
        ----------
        level : float
        joint : bool
            Cover the whole curve at once, rather than each point.

        Returns
        -------
        DataFrame
            A row a point: ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        model, weight = self._model, self._outcome.sets.weight
        if (curves := self._curves) is None:
            raise InputError("An earlier release saved this model without its grid; fit it again.")
        slopes = curves.slopes(model.design, model.table, weight, self.coefficients.index)
        return curves.effect(slopes, self.coefficients.to_numpy(), self._wald, level, joint)

    def compare(self) -> CoxComparison:
        """Fit the paper's four models to this model's subjects.

        They hold the covariates; those and the subject scores; those and the SDs of the visit
        scores; and what stepwise AIC keeps of all that. A model that would add nothing, because
        this one has no such features, is left out.

        Returns
        -------
        CoxComparison
        """
        study, models, previous = self._model.study, {}, None
        features = list(study.design.units)
        scores = [name for name in features if is_score(name)]
        allowed = {"covariates": [], "subject scores": scores, "visit SDs": features}
        for label, names in allowed.items():
            terms = [
                term
                for term in self._model.terms
                if set(study.design.features_in(term)) <= set(names)
            ]
            if terms != previous:
                models[label], previous = fit_model(study, terms, stepwise=False), terms
        models["stepwise"] = fit_model(study, self._model.terms, stepwise=True)
        warnings = [text for model in models.values() for text in model.warnings]
        warn(*(text for text in dict.fromkeys(warnings) if text not in study.notes))
        return CoxComparison(models)

    def _predict(self, data: Any) -> tuple[Risk, pd.Index]:
        data = scored_fit(data)
        model, theirs = self._model, loadings_of(data)
        design, ours = model.design, model.study.loadings
        if ours.shape != theirs.shape or not np.allclose(ours, theirs):
            raise InputError(
                "That fit has other eigenfunctions, so its scores mean something else; score new "
                "subjects with gmfpca.predict(fit, curves)."
            )
        table = feature_table(data, design.terms.columns)
        check_complete(table[:0], design.terms.columns)
        exact = design.features_in(*self.coefficients.index) if model.calibrated is None else []
        unread = {name: centre for name, centre in design.centres.items() if name not in exact}
        table = table.assign(**unread)
        complete = table[design.terms.columns + exact].notna().all(axis=1).to_numpy()
        risk = Risk.unknown(len(table))
        if complete.any():
            rows = np.flatnonzero(complete)
            risk.fill(rows, model.risk(data, table, rows, self.coefficients, self._frailty_share))
        if not complete.all():
            warn(
                f"{(~complete).sum():,} subjects, such as {table.index[complete.argmin()]}, have "
                f"{'one visit or ' if exact else ''}a missing covariate, so their predictions are "
                "missing."
            )
        return risk, table.index

    def _refit(self, training: np.ndarray, held: np.ndarray) -> tuple[Risk, Baseline]:
        model = self._model
        terms = model.terms if self.steps is None else model.select(training)[-1].terms
        return model.refit(terms, training, held)


def fit_model(study: ScoreStudy, candidates: list[str], stepwise: bool) -> ScoreCox:
    """Fit some of a study's terms, or those of them that AIC keeps."""
    outcome, chosen, history = study.outcome, candidates, None
    with Workers(1):
        model = ScoreModel.of(study, candidates)
        if stepwise:
            steps = model.select(np.arange(len(study.table)))
            chosen = steps[-1].terms
            history = pd.DataFrame(steps)[["change", "aic"]].rename_axis("step")
        estimate, wald, share, warnings = model.estimate(chosen)
    design, features = model.design, model.design.features_in(*candidates)
    columns = pd.DataFrame(design.matrix, columns=design.names).iloc[:, design.columns_of(chosen)]
    return ScoreCox(
        **outcome.label(estimate, wald, columns, columns.shape[1], study.notes + warnings),
        features=model.table[features].copy(),
        reliability=None
        if model.calibrated is None
        else model.calibrated.signals().loc[features, "reliability"],
        excluded=study.excluded.copy(),
        steps=history,
        settings=study.settings | {"features": features, "stepwise": stepwise},
        _model=model,
        _frailty_share=share,
    )
