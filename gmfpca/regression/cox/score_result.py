"""The result of `score_cox`, and the comparison of its nested models."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gmfpca.errors import InputError, warn
from gmfpca.numerics.workers import Workers
from gmfpca.regression.cox import scalar
from gmfpca.regression.cox.follow_up import check_complete
from gmfpca.regression.cox.likelihood import Baseline, row_sums
from gmfpca.regression.cox.outcome import Outcome
from gmfpca.regression.cox.result import CoxResult
from gmfpca.regression.cox.score_design import ScoreDesign, check_is_fit, feature_table
from gmfpca.results.fit import Fit, loadings_of

REASONS = ("missing follow-up", "missing covariates", "one visit")
_MEASURES = {
    "concordance": ("Concordance", "{:.3f}"),
    "brier": ("Integrated Brier score", "{:.4f}"),
    "aic": ("AIC", "{:.1f}"),
    "n_subjects": ("Subjects", "{:,}"),
    "n_events": ("Events", "{:,}"),
}


class ScoreStudy(NamedTuple):
    """The subjects and candidate terms, from which any nested model can be fitted."""

    fit: Fit
    outcome: Outcome
    design: ScoreDesign
    excluded: pd.Series
    settings: dict[str, Any]
    notes: list[str]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ScoreCox(CoxResult):
    """A Cox model on scores and covariates; it also has every attribute of `CoxResult`.

    Attributes
    ----------
    excluded : Series
        The reason for each subject left out: "missing follow-up", "missing covariates" or
        "one visit", whichever applies first.
    steps : DataFrame or None
        The ``change`` made and the ``aic`` reached at each step of a stepwise selection.
    """

    excluded: pd.Series
    steps: pd.DataFrame | None
    _study: ScoreStudy
    _candidates: list[str]

    @property
    def counts(self) -> pd.Series:
        """How many subjects were used, and how many were left out for each reason."""
        counts = {reason: int((self.excluded == reason).sum()) for reason in REASONS}
        return pd.Series({"used": self.n_subjects} | counts, name="subjects")

    def __repr__(self) -> str:
        return (
            f"ScoreCox({len(self.coefficients)} terms; {self.n_subjects:,} subjects, "
            f"{self.n_events:,} events, {len(self.excluded):,} left out; concordance "
            f"{self.concordance:.3f}; {len(self.warnings)} warnings)"
        )

    def headline(self) -> list[str]:
        """Return the lines that open the summary."""
        lines = [f"Cox model on scores: {self.n_subjects:,} subjects, {self.n_events:,} events"]
        if self.steps is not None:
            lines.append(
                f"Chosen by AIC in {len(self.steps) - 1} steps; intervals and p-values take no "
                "account of the selection"
            )
        return lines

    def compare(self) -> "CoxComparison":
        """Fit the paper's four models to this model's subjects.

        They hold the covariates; those and the subject scores; those and the SDs of the visit
        scores; and what stepwise AIC keeps of all that. A model that would add nothing, because
        this one has no such features, is left out.

        Returns
        -------
        CoxComparison
        """
        study, models, previous = self._study, {}, None
        allowed = {"covariates": (), "subject scores": ("subject",), "visit SDs": ("",)}
        for label, prefixes in allowed.items():
            terms = [
                term
                for term in self._candidates
                if all(name.startswith(prefixes) for name in study.design.features_in(term))
            ]
            if terms != previous:
                models[label], previous = fit_model(study, terms, stepwise=False), terms
        models["stepwise"] = fit_model(study, self._candidates, stepwise=True)
        doubts = [text for model in models.values() for text in model.warnings]
        warn(*(text for text in dict.fromkeys(doubts) if text not in study.notes))
        return CoxComparison(models)

    def _predict(self, data: Any) -> pd.Series:
        check_is_fit(data)
        design, ours, theirs = self._study.design, loadings_of(self._study.fit), loadings_of(data)
        if ours.shape != theirs.shape or not np.allclose(ours, theirs):
            raise InputError(
                "That fit has other eigenfunctions, so its scores mean something else; score new "
                "subjects with gmfpca.predict(fit, curves)."
            )
        table = feature_table(data, design.terms.columns)
        check_complete(table[:0], design.terms.columns)
        needed = [name for name in design.added if name in self.coefficients]
        complete = table[design.terms.columns + needed].notna().all(axis=1).to_numpy()
        risk = np.full(len(table), np.nan)
        if complete.any():
            matrix = design.apply(table[complete])[:, np.isin(design.names, self.se.index)]
            risk[complete] = row_sums(matrix, self.coefficients.to_numpy())
        if not complete.all():
            warn(
                f"{(~complete).sum():,} subjects, such as {table.index[complete.argmin()]}, have "
                "one visit or a missing covariate, so their predictions are missing."
            )
        return pd.Series(risk, table.index, name="linear_predictor")

    def _refit(self, training: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, Baseline]:
        sets, design, chosen = self._sets.select(training), self._study.design, self._candidates
        if self.steps is not None:
            chosen = design.select(sets, training, chosen)[-1].terms
        matrix = design.matrix[:, scalar.columns_of(design.groups, chosen)]
        estimate = scalar.fit_native(sets, matrix[training])
        return row_sums(matrix[held], estimate.coefficients), estimate.baseline


def fit_model(study: ScoreStudy, candidates: list[str], stepwise: bool) -> ScoreCox:
    """Fit some of a study's terms, or those of them that AIC keeps."""
    outcome, design, chosen, history = study.outcome, study.design, candidates, None
    with Workers(1):
        if stepwise:
            steps = design.select(outcome.sets, slice(None), candidates)
            chosen = steps[-1].terms
            history = pd.DataFrame(steps)[["change", "aic"]].rename_axis("step")
        columns = scalar.columns_of(design.groups, chosen)
        estimate = scalar.fit_statsmodels(outcome.sets, design.matrix[:, columns])
    names = [design.names[column] for column in columns]
    features = dict.fromkeys(name for term in candidates for name in design.features_in(term))
    return ScoreCox(
        **outcome.label(estimate, names, len(names)),
        excluded=study.excluded.copy(),
        steps=history,
        settings=study.settings | {"features": list(features), "stepwise": stepwise},
        warnings=(*study.notes, *outcome.doubts(estimate, names, len(names))),
        _study=study,
        _candidates=candidates,
    )


def _cell(row: pd.Series) -> str:
    stars = "*" * sum(row["p_value"] < limit for limit in (0.05, 0.01, 0.001))
    ratio, lower, upper = (
        f"{value:.2f}" if 0.01 <= value < 1000 else f"{value:.2g}"
        for value in row[["hazard_ratio", "lower", "upper"]]
    )
    return f"{ratio}{stars} ({lower}, {upper})"


@dataclass(frozen=True, repr=False, eq=False)
class CoxComparison:
    """Nested Cox models of the same subjects.

    Attributes
    ----------
    models : dict of str to ScoreCox
        "covariates", "subject scores", "visit SDs" and "stepwise".
    """

    models: Mapping[str, ScoreCox]

    @property
    def measures(self) -> pd.DataFrame:
        """A row a model: ``concordance``, ``brier``, ``aic``, ``n_subjects``, ``n_events``."""
        models = self.models.values()
        columns = {name: [getattr(model, name) for model in models] for name in _MEASURES}
        return pd.DataFrame(columns, pd.Index(list(self.models), name="model"))

    @property
    def table(self) -> pd.DataFrame:
        """Text, term x model: hazard ratios with 95% intervals, then the measures of fit.

        One, two and three stars mark p below 0.05, 0.01 and 0.001.
        """
        cells = {
            name: {term: _cell(row) for term, row in model.table.iterrows()}
            for name, model in self.models.items()
        }
        terms = dict.fromkeys(term for column in cells.values() for term in column)
        rows = [[column.get(term, "") for column in cells.values()] for term in terms]
        measures = self.measures
        rows += [list(map(form.format, measures[name])) for name, (_, form) in _MEASURES.items()]
        labels = [*terms, *(label for label, _ in _MEASURES.values())]
        return pd.DataFrame(rows, pd.Index(labels, name="term"), list(self.models))

    def __repr__(self) -> str:
        return self.table.rename_axis(index=None).to_string()
