"""The E step for missing cells: their predictions, and the variation that predictions lack."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gmfpca.numerics.arrow import triangle_places
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.components import Components
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import Workers
from gmfpca.structured.evidence import Evidence, Posterior
from gmfpca.structured.missing import Filled, Gaps
from gmfpca.structured.moments import Moments
from gmfpca.structured.scores import least_noise, loadings, project, solve_levels

# Together these keep the scores' covariances positive definite in floating point.
_LEAST_NOISE, _JITTER = 1e-6, 1e-9


class Completion(NamedTuple):
    """Filled curves, and what to add to their moments to get those of the complete data."""

    curves: Filled
    inside: np.ndarray  # levels x size x size, in the smoother's coordinates
    outside: np.ndarray  # levels, the rest of each trace


@dataclass(frozen=True)
class Imputer:
    """What the rounds of imputation share."""

    moments: Moments
    smoother: Smoother
    banded: Banded
    kind: np.ndarray  # each used curve's pattern
    bands: np.ndarray  # patterns x pairs: B'B over the missing cells
    n_missing: np.ndarray  # patterns

    @classmethod
    def of(cls, gaps: Gaps, used: np.ndarray, moments: Moments, smoother: Smoother) -> "Imputer":
        """Reduce each pattern of missing cells to its band."""
        banded = Banded.of(smoother.design, float)
        slices = row_slices(len(gaps.patterns), gaps.n_points)
        bands = np.vstack([banded.gram(gaps.missing(kinds).astype(float)) for kinds in slices])
        return cls(moments, smoother, banded, gaps.kind[used], bands, gaps.n_missing)

    def complete(
        self,
        curves: Filled,
        mean: np.ndarray,
        levels: Sequence[Components],
        noise: float,
        workers: Workers,
    ) -> Completion:
        """Predict the missing cells from all curves, under the given model."""
        functions = loadings(levels)
        coefficients = self.smoother.coefficients(functions.T)
        variance = max(noise, least_noise(functions, _LEAST_NOISE))
        observed = self.banded.gram(np.ones((1, len(mean)))) - self.bands
        table = observed @ self.banded.sandwich(coefficients / np.sqrt(variance))
        table = table.take(triangle_places(len(coefficients)), axis=1)
        linear = project(curves.values, mean, functions, workers)[curves.used] / variance
        evidence = Evidence.of_kinds(table, self.kind, linear)
        posterior = solve_levels(evidence, levels, self.moments.groupings[1:])
        del table, evidence
        filled = replace(
            curves,
            centre=mean,
            scores=posterior.mean @ coefficients,
            functions=self.smoother.design.T,
        )
        sizes = [len(level) for level in levels]
        return Completion(filled, *self._uncertainty(posterior, coefficients, sizes, noise))

    def _uncertainty(
        self, posterior: Posterior, coefficients: np.ndarray, sizes: list[int], noise: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected moments of the prediction errors, inside and outside the splines.

        A Cholesky factor splits each curve's error into a part for each level, which the curves
        of a group share. That is exact for a nested design, and neglects only the correlation
        between different groups' errors in a crossed one.
        """
        curves = np.flatnonzero(self.n_missing[self.kind])
        change, ends = self.smoother.to_coefficients, np.cumsum([0, *sizes])
        upper = np.empty((len(curves), len(change), ends[-2]))
        inside, outside = np.zeros((len(sizes), *change.shape)), np.zeros(len(sizes))
        for part in row_slices(len(curves), max(ends[-1], len(change)) ** 2):
            rows = curves[part]
            bands, weights = self.bands[self.kind[rows]], self.moments.own_weights[:, rows]
            covariance = posterior.covariance(rows) + _JITTER * np.eye(ends[-1])
            roots = coefficients.T @ np.linalg.cholesky(covariance)
            products = np.ascontiguousarray(self.banded.multiply(bands, roots))
            errors = change.T @ products
            upper[part], own = errors[:, :, : ends[-2]], errors[:, :, ends[-2] :]
            white = noise * change.T @ self.banded.dense(weights @ bands) @ change
            inside += np.tensordot(weights, own @ own.swapaxes(1, 2), axes=1) + white
            rough = np.einsum("rij,rij->r", products, roots) - np.einsum(
                "rij,rij->r", errors, errors
            )
            outside += weights @ (rough + noise * self.n_missing[self.kind[rows]])
            outside -= np.einsum("lii->l", white)
        for level, codes in enumerate(self.moments.groupings[1:]):
            if sizes[level]:
                shared = upper[:, :, ends[level] : ends[level + 1]]
                inside += self.moments.of_independent(shared, curves, codes[curves])
        return inside, outside
