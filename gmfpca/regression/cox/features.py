"""A fit's features, calibrated: each subject's expected true scores and spread, and their error."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.errors import InputError
from gmfpca.regression.cox.calibration import Calibration, least_signal
from gmfpca.regression.cox.evidence import Evidence, Posteriors
from gmfpca.regression.cox.follow_up import subject_table
from gmfpca.regression.cox.likelihood import column_scales
from gmfpca.regression.cox.spread import SpreadPrior
from gmfpca.results.fit import Fit
from gmfpca.results.joint import JointFit, check_is_whole, fits_of

_COLLAPSED = 1e-12  # of the largest eigenvalue; such a component's scores are rounding error
_LEAST_VARIATION = 1e-9  # of the covariates' largest direction; below it they repeat each other


def scored_fit(fit: Any) -> Fit:
    """Return a `Fit` that holds the scores and covariates; of a joint fit, any outcome's does."""
    check_is_whole(fit, "A regression on the scores")
    if isinstance(fit, JointFit):
        return fits_of(fit)[0]
    if not isinstance(fit, Fit):
        raise InputError(
            f"Scores come from a Fit, not a {type(fit).__name__}; pass the result of gmfpca.fit, "
            "mfpca or, for new subjects, gmfpca.predict."
        )
    return fit


def plain_features(fit: Fit) -> pd.DataFrame:
    """Return `Fit.features`, less those of components whose variance has fallen to nothing."""
    if "subject" not in fit.levels:
        raise InputError(
            f"Scores are related to an outcome subject by subject, but this fit's levels are "
            f"{', '.join(fit.levels)}; fit again with (1 | subject) in the formula."
        )
    largest = max(level.eigenvalues.to_numpy().max(initial=0) for level in fit.levels.values())
    collapsed = [
        f"{name}_{number}{suffix}"
        for name, level in fit.levels.items()
        for number in level.eigenvalues.index[level.eigenvalues <= _COLLAPSED * largest]
        for suffix in ("", "_sd")
    ]
    return fit.features().drop(columns=collapsed, errors="ignore")


def feature_table(fit: Fit, columns: list[str]) -> pd.DataFrame:
    """Return the named covariates and every plain feature, a row for each subject."""
    table, features = subject_table(fit.curves, columns), plain_features(fit)
    return table.assign(**{name: column.to_numpy() for name, column in features.items()})


def unmeasurable(posteriors: Posteriors) -> list[str]:
    """Name the SDs whose error would hide differences between subjects as large as the SD."""
    n_subjects, n_scores = posteriors.mean.shape
    return [
        name
        for name in posteriors.names[n_scores:]
        # An SD's relative error is half that of a variance.
        if 4 * posteriors.contrasts(name).information(np.zeros(n_subjects)).mean()
        < least_signal(n_subjects, 1)
    ]


@dataclass(frozen=True)
class Calibrated:
    """Some features, calibrated together on the covariates of the subjects in a model."""

    names: list[str]
    units: np.ndarray
    to_regressors: np.ndarray  # (1 + covariates) x orthonormal regressors
    priors: dict[str, SpreadPrior]
    calibration: Calibration
    # Of the subjects in the model:
    regressors: np.ndarray
    evidence: Evidence
    weight: np.ndarray
    growth: float  # of the calibration's variance, for the error of the fit's own variances

    @classmethod
    def learn(
        cls, posteriors: Posteriors, wanted: list[str], covariates: np.ndarray, weight: np.ndarray
    ) -> "Calibrated":
        """Calibrate the wanted SDs, and every subject score since their errors are tied."""
        rotation, n_scores = _orthonormalising(covariates), posteriors.mean.shape[1]
        regressors = _with_constant(covariates) @ rotation
        known = np.hstack([regressors, posteriors.mean])
        priors = {
            name: SpreadPrior.learn(posteriors.contrasts(name), known, weight)
            for name in posteriors.names[n_scores:]
            if name in wanted
        }
        names, evidence = (
            [*posteriors.names[:n_scores], *priors],
            posteriors.evidence(priors, known),
        )
        units = posteriors.units[np.isin(posteriors.names, names)]
        calibration = Calibration.learn(evidence, regressors, weight)
        return cls(
            names,
            units,
            rotation,
            priors,
            calibration,
            regressors,
            evidence,
            weight,
            posteriors.error_growth,
        )

    def _posterior(self, evidence: Evidence, regressors: np.ndarray) -> tuple[np.ndarray, ...]:
        mean, error = self.calibration.posterior(evidence, regressors)
        return mean * self.units, error * np.outer(self.units, self.units)

    def fitted(self) -> tuple[np.ndarray, ...]:
        """Return the expected features of the subjects in the model, and their covariances."""
        return self._posterior(self.evidence, self.regressors)

    def apply(self, posteriors: Posteriors, covariates: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the same for other subjects, scored on the same components."""
        regressors = _with_constant(covariates) @ self.to_regressors
        known = np.hstack([regressors, posteriors.mean])
        return self._posterior(posteriors.evidence(self.priors, known), regressors)

    def signals(self) -> pd.DataFrame:
        """Return each feature's ``reliability``, and whether it is too ``weak`` to be corrected."""
        true = self.calibration.raw_variances
        error = np.einsum("iaa->ia", np.linalg.inv(self.evidence.precision))
        reliability = np.average(true / (true + error), 0, self.weight)
        least = least_signal(*error.shape)
        columns = {"reliability": reliability, "weak": reliability < least / (1 + least)}
        return pd.DataFrame(columns, self.names)

    def influences(self, pulls: Iterable[np.ndarray]) -> np.ndarray:
        """Return each subject's influence on each ``(pull * expected features).sum()``."""
        scaled = (pull * self.units for pull in pulls)
        return self.calibration.influences(
            self.evidence, self.regressors, self.weight, scaled, self.growth
        )

    def errors(
        self, slopes: np.ndarray, coefficients: np.ndarray, sensitivities: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each subject's influence on a model's coefficients, and on their columns' units.

        ``sensitivities``, subjects x columns, are those to a rise in a subject's linear predictor.
        """
        gradient, moves = coefficients @ slopes, sensitivities.T[:, :, None]
        whole = self.influences(move * gradient for move in moves)
        return whole, self.influences(move * slopes[:, k] for k, move in enumerate(moves))


def _orthonormalising(covariates: np.ndarray) -> np.ndarray:
    """Return what turns a constant and the covariates into uncorrelated unit columns."""
    scale = column_scales(covariates)
    standardise = np.diag(np.append(1, 1 / scale))
    standardise[0, 1:] = -covariates.mean(axis=0) / scale
    columns = _with_constant(covariates) @ standardise
    variances, axes = np.linalg.eigh(columns.T @ columns / len(columns))
    kept = variances > _LEAST_VARIATION * variances.max()
    return standardise @ axes[:, kept] / np.sqrt(variances[kept])


def _with_constant(columns: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(columns)), columns])
