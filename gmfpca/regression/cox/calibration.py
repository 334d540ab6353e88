"""Regression calibration: the true features, given a subject's curves and its covariates.

A score shrunk toward zero leaves part of itself in every covariate that predicts it. Here the
true features are jointly normal about a linear function of the covariates, and shrink toward that.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.triangles import triangle_places
from gmfpca.regression.cox.evidence import Evidence

# Noise alone spreads the eigenvalues of a covariance by 2 sqrt(features / subjects) times its size.
_NOISE_EDGE = 2.0
_MAX_STEPS, _TOLERANCE = 100, 1e-5  # in SDs of a feature; ten steps are usual


def least_signal(n_subjects: int, n_features: int) -> float:
    """Return the least ratio of true to error variance that so many subjects can tell from 0."""
    return _NOISE_EDGE * np.sqrt(n_features / n_subjects)


@dataclass(frozen=True)
class Calibration:
    """The distribution of the true features, given a constant and the covariates."""

    effects: np.ndarray  # covariates x features
    covariance: np.ndarray  # features x features
    raw_variances: np.ndarray  # features: the diagonal, before weak directions are raised
    converged: bool = False

    @classmethod
    def learn(cls, evidence: Evidence, covariates: np.ndarray, weight: np.ndarray) -> "Calibration":
        """Maximise the marginal likelihood by Fisher scoring.

        Correcting along a direction whose true variance may be nil would divide by noise, and
        swamp every other term. Such a variance is mirrored in the least that can be told from nil,
        so the weaker the direction, the less it is corrected.
        """
        n_subjects, size = evidence.shift.shape
        root = np.linalg.cholesky(np.average(evidence.precision, 0, weight))
        inverse, floor = np.linalg.inv(root), least_signal(n_subjects, size)

        def raised(covariance: np.ndarray) -> np.ndarray:
            signal, axes = np.linalg.eigh(root.T @ covariance @ root)
            return (
                inverse.T
                @ (axes * np.maximum(signal, 2 * floor - np.maximum(signal, 0)))
                @ axes.T
                @ inverse
            )

        now = cls(np.zeros((covariates.shape[1], size)), raised(np.eye(size)), np.ones(size))
        for _ in range(_MAX_STEPS):
            fit = _Residuals.of(now, evidence, covariates, weight)
            shift = fit.solve_effects(covariates.T @ (weight[:, None] * fit.residual))
            fit = fit.moved(covariates @ shift)
            raw = now.covariance + fit.solve_covariance(np.tensordot(weight, fit.excess(), 1))
            before, now = now, cls(now.effects + shift, raised(raw), np.maximum(np.diag(raw), 0))
            sd = np.sqrt(np.diag(now.covariance))
            moves = np.vstack([shift, (now.covariance - before.covariance) / sd[:, None]]) / sd
            if np.abs(moves).max() < _TOLERANCE:
                return replace(now, converged=True)
        return now

    def posterior(
        self, evidence: Evidence, covariates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each subject's expected true features, and their covariance."""
        fit = _Residuals.of(self, evidence, covariates, np.ones(len(covariates)))
        mean = covariates @ self.effects + fit.residual @ self.covariance
        return mean, self.covariance - self.covariance @ fit.precision @ self.covariance

    def influences(
        self,
        evidence: Evidence,
        covariates: np.ndarray,
        weight: np.ndarray,
        pulls: Iterable[np.ndarray],
        growth: float = 1.0,
    ) -> np.ndarray:
        """Return what each subject does, through this calibration, to sums of the features.

        Each sum is ``(pull * expected features).sum()``. The result is subjects x sums. The
        variance that comes through the covariance is multiplied by ``growth``.
        """
        fit = _Residuals.of(self, evidence, covariates, weight)
        excess, columns = fit.excess().reshape(len(weight), -1), []
        for pull in pulls:
            # Only the part that the subject's own data leave open follows the calibration.
            open_part = pull - np.einsum("iab,ib->ia", fit.precision, pull @ self.covariance)
            by_effects = covariates @ fit.solve_effects(covariates.T @ open_part)
            by_covariance = fit.solve_covariance(open_part.T @ fit.residual) * np.sqrt(growth)
            columns.append((by_effects * fit.residual).sum(axis=1) + excess @ by_covariance.ravel())
        return weight[:, None] * np.column_stack(columns)


@dataclass(frozen=True)
class _Residuals:
    """The subjects' noisy features about their regression, with the information that they hold."""

    precision: np.ndarray  # subjects x features x features: of true variation plus error
    residual: np.ndarray  # subjects x features, multiplied by that precision
    covariates: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(
        cls, model: Calibration, evidence: Evidence, covariates: np.ndarray, weight: np.ndarray
    ) -> "_Residuals":
        damping = np.linalg.inv(
            np.eye(len(model.covariance)) + evidence.precision @ model.covariance
        )
        shift = np.einsum("iab,ib->ia", damping, evidence.shift)
        centred = cls(damping @ evidence.precision, shift, covariates, weight)
        return centred.moved(covariates @ model.effects)

    def moved(self, means: np.ndarray) -> "_Residuals":
        residual = self.residual - np.einsum("iab,ib->ia", self.precision, means)
        return _Residuals(self.precision, residual, self.covariates, self.weight)

    def excess(self) -> np.ndarray:
        """Return each subject's squared residual beyond its expectation."""
        n_subjects, n_covariates = self.covariates.shape
        squares = self.residual[:, :, None] * self.residual[:, None]
        return squares * n_subjects / (n_subjects - n_covariates) - self.precision

    @cached_property
    def _of_effects(self) -> np.ndarray:
        """The inverse of the weighted sum over subjects of kron(covariates' square, precision)."""
        size, n_features = self.covariates.shape[1], self.residual.shape[1]
        total = np.zeros((size**2, n_features**2))
        for rows in row_slices(len(self.weight), size**2):
            squares = self.covariates[rows, :, None] * self.covariates[rows, None]
            weighted = squares.reshape(-1, size**2).T * self.weight[rows]
            total += weighted @ self.precision[rows].reshape(-1, n_features**2)
        blocks = total.reshape(size, size, n_features, n_features).transpose(0, 2, 1, 3)
        return np.linalg.inv(blocks.reshape(size * n_features, -1))

    @cached_property
    def _of_covariance(self) -> tuple[np.ndarray, np.ndarray]:
        """The factored map from a symmetric X to the sum of precision @ X @ precision.

        It acts on upper triangles, which takes an eighth of the work.
        """
        place = triangle_places(self.residual.shape[1])
        a, b = np.triu_indices(len(place))
        triangles = self.precision[:, a, b] * np.sqrt(self.weight)[:, None]
        products = triangles.T @ triangles
        direct = products[place[np.ix_(a, a)], place[np.ix_(b, b)]]
        mirrored = products[place[np.ix_(a, b)], place[np.ix_(b, a)]]
        return linalg.lu_factor(direct + mirrored * (a != b))

    def solve_effects(self, gradient: np.ndarray) -> np.ndarray:
        return (self._of_effects @ gradient.ravel()).reshape(gradient.shape)

    def solve_covariance(self, gradient: np.ndarray) -> np.ndarray:
        """Solve for the gradient's symmetric part."""
        triangle = (gradient + gradient.T)[np.triu_indices(len(gradient))] / 2
        return linalg.lu_solve(self._of_covariance, triangle)[triangle_places(len(gradient))]
