"""Fitting a Cox model on scores: calibrate the features, choose the terms, and solve."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.regression.cox import scalar
from gmfpca.regression.cox.baseline import Baseline, Risk
from gmfpca.regression.cox.evidence import Posteriors
from gmfpca.regression.cox.features import Calibrated
from gmfpca.regression.cox.frailty import UncertainDesign, UncertainFit, fit_uncertain
from gmfpca.regression.cox.likelihood import Estimate, row_sums
from gmfpca.regression.cox.outcome import Outcome
from gmfpca.regression.cox.risk_sets import RiskSets
from gmfpca.regression.cox.score_curves import ScoreCurves
from gmfpca.regression.cox.score_design import ScoreDesign, factors_of
from gmfpca.regression.cox.score_subjects import ScoreSubjects
from gmfpca.regression.cox.wald import Wald
from gmfpca.results.fit import Fit

# Each stratum gets its own mean features only if it has this many subjects to show them.
_SUBJECTS_A_STRATUM = 20


@dataclass(frozen=True)
class ScoreStudy:
    """The subjects and candidate terms, from which any nested model can be fitted."""

    loadings: np.ndarray  # of the fit, which new subjects' scores must share
    outcome: Outcome
    table: pd.DataFrame  # the covariates and the plain features
    design: ScoreDesign  # of those
    posteriors: Posteriors | None  # None takes the features as exact
    excluded: pd.Series
    settings: dict[str, Any]
    notes: list[str]
    curves: ScoreCurves | None = None  # older files lack them

    def covariates(self, table: pd.DataFrame, stratum: np.ndarray) -> np.ndarray:
        """Return what the features are calibrated on."""
        large = np.flatnonzero(np.bincount(self.outcome.sets.stratum) >= _SUBJECTS_A_STRATUM)
        return np.hstack([self.design.covariates(table), stratum[:, None] == large])


@dataclass(frozen=True)
class ScoreModel:
    """Some of a study's terms, with the features that they read."""

    study: ScoreStudy
    terms: list[str]
    table: pd.DataFrame  # the features are calibrated, unless they are taken as exact
    design: ScoreDesign
    calibrated: Calibrated | None = None
    uncertain: UncertainDesign | None = None

    @classmethod
    def of(cls, study: ScoreStudy, terms: list[str]) -> "ScoreModel":
        """Calibrate the features that the terms read, on all of the study's covariates."""
        plain, sets = study.design, study.outcome.sets
        features = plain.features_in(*terms)
        if study.posteriors is None or not features:
            return cls(study, terms, study.table, plain)
        covariates = study.covariates(study.table, sets.stratum)
        return cls(study, terms, *calibrated_design(study, features, covariates, sets.weight))

    def select(self, rows: np.ndarray) -> list[scalar.Step]:
        """Choose among the terms by AIC; an interaction needs the terms that it contains."""
        factors = {term: factors_of(term) for term in self.terms}
        needs = {term: {t for t in factors if factors[t] < factors[term]} for term in factors}
        groups = {term: self.design.groups[term] for term in self.terms}
        sets = self.study.outcome.sets.select(rows)
        return scalar.select_stepwise(sets, self.design.matrix[rows], groups, needs)

    def _solve(self, sets: RiskSets, rows: Any, terms: list[str]) -> UncertainFit | None:
        if self.uncertain is None or not self.design.features_in(*terms):
            return None
        return fit_uncertain(sets, self.uncertain.select(rows, self.design.columns_of(terms)))

    def estimate(self, terms: list[str]) -> tuple[Estimate, Wald, float, list[str]]:
        """Fit some terms; also return the share of the frailty allowed for, and any warnings."""
        outcome, columns = self.study.outcome, self.design.columns_of(terms)
        found = self._solve(outcome.sets, slice(None), terms)
        if found is None:
            solve = scalar.fit_statsmodels if outcome.sample is None else scalar.fit_native
            estimate = solve(outcome.sets, self.design.matrix[:, columns])
            return estimate, outcome.wald(estimate, self.design.matrix[:, columns]), 0.0, []
        assert self.calibrated is not None
        warnings = [
            "The features are too uncertain for their effects to be corrected in full, so hazard "
            "ratios are nearer 1 than the true features'. Use fewer features."
        ]
        settled = found.solved and self.calibrated.calibration.converged
        return found.estimate, self._wald(found, columns), found.share, [] if settled else warnings

    def _wald(self, found: UncertainFit, columns: list[int]) -> Wald:
        """Add the error of the calibration to that of the Cox model."""
        assert self.calibrated is not None and self.uncertain is not None
        slopes, coefficients = self.uncertain.slopes[:, columns], found.estimate.coefficients
        whole, unit = self.calibrated.errors(slopes, coefficients, found.linearised.sensitivities)
        if (sample := self.study.outcome.sample) is not None:
            whole += found.linearised.influences
            null, relative = (sample.root(part) for part in (whole - coefficients * unit, unit))
            errors = np.linalg.norm(null, axis=0), np.linalg.norm(relative, axis=0)
            return Wald(sample.covariance(whole), *errors, sample.freedom)
        # Subjects with less data have features that vary less. If they are also frailer, the
        # model's own variance is too small; the sandwich is too small where events are few.
        own, sandwich = found.estimate.covariance, np.sum(found.linearised.influences**2, axis=0)
        growth = np.sqrt(np.maximum(sandwich / np.diag(own), 1))
        own = own * np.outer(growth, growth)
        null = np.diag(own) + np.sum((whole - coefficients * unit) ** 2, axis=0)
        return Wald(own + whole.T @ whole, np.sqrt(null), np.linalg.norm(unit, axis=0))

    def refit(
        self, terms: list[str], training: np.ndarray, held: np.ndarray
    ) -> tuple[Risk, Baseline]:
        """Fit the training rows; return the held rows' risk, and the baseline."""
        sets, columns = self.study.outcome.sets, self.design.columns_of(terms)
        matrix, variance = self.design.matrix[:, columns], np.zeros(len(held))
        found = self._solve(sets.select(training), training, terms)
        if found is None:
            estimate = scalar.fit_native(sets.select(training), matrix[training])
        else:
            assert self.uncertain is not None
            estimate, uncertain = found.estimate, self.uncertain.select(held, columns)
            variance = found.share * uncertain.variance(estimate.coefficients)[0]
        linear_predictor = row_sums(matrix[held], estimate.coefficients)
        return Risk(linear_predictor, sets.stratum[held], variance), estimate.baseline

    def risk(
        self, fit: Fit, table: pd.DataFrame, rows: np.ndarray, coefficients: pd.Series, share: float
    ) -> Risk:
        """Return the risk of some subjects of a fit, whose rows of the table are complete."""
        table, design, variance = table.iloc[rows], self.design, np.zeros(len(rows))
        stratum = self.study.outcome.stratum_numbers(design.terms.strata_of(table), len(table))
        columns, effects = (
            list(map(design.names.index, coefficients.index)),
            coefficients.to_numpy(),
        )
        if self.calibrated is not None:
            covariates = self.study.covariates(table, stratum)
            assert self.study.posteriors is not None
            posteriors = Posteriors.of(fit, rows, self.study.posteriors.names)
            mean, error = self.calibrated.apply(posteriors, covariates)
            table = _with_features(table, self.calibrated, mean)
            slopes = design.slopes(table, self.calibrated.names)
            uncertain = UncertainDesign(design.apply(table), slopes, share * error)
            variance = uncertain.select(slice(None), columns).variance(effects)[0]
        return Risk(row_sums(design.apply(table)[:, columns], effects), stratum, variance)


def calibrated_design(
    study: ScoreStudy | ScoreSubjects,
    features: list[str],
    covariates: np.ndarray,
    weight: np.ndarray,
) -> tuple[pd.DataFrame, ScoreDesign, Calibrated, UncertainDesign]:
    """Put the expected true features in place of the plain ones, in the table and the columns."""
    assert study.posteriors is not None
    calibrated = Calibrated.learn(study.posteriors, features, covariates, weight)
    mean, error = calibrated.fitted()
    table, units = _with_features(study.table, calibrated, mean), study.design.units
    if study.settings["per_sd"]:
        centred = mean - np.average(mean, 0, weight)
        true_sd = np.sqrt(np.average(centred**2 + np.einsum("iaa->ia", error), 0, weight))
        units = units | {name: true_sd[calibrated.names.index(name)] for name in features}
    design = ScoreDesign.learn(study.settings["formula"], study.design.added, units, table)
    uncertain = UncertainDesign(design.matrix, design.slopes(table, calibrated.names), error)
    return table, design, calibrated, uncertain


def _with_features(table: pd.DataFrame, calibrated: Calibrated, mean: np.ndarray) -> pd.DataFrame:
    return table.assign(**dict(zip(calibrated.names, mean.T, strict=True)))
