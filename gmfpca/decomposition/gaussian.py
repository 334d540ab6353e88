"""Step 3 on Gaussian curves: two passes over the data, and the rest in spline space."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmfpca.decomposition.denoising import denoise
from gmfpca.decomposition.effects import effect_errors
from gmfpca.decomposition.imputation import UNSETTLED, Effort, Estimates, Imputer
from gmfpca.decomposition.moments import MomentEquations
from gmfpca.decomposition.multilevel import Covariances, decompose
from gmfpca.decomposition.projected import GaussianModel, mixed_model_scores
from gmfpca.decomposition.streaming import Projections
from gmfpca.inference.survey import SampleDesign
from gmfpca.numerics.components import Components
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import Workers

_FEWEST_POINTS, _CELLS_A_RUN = 16, 1 << 21  # read at once
_FEWEST_COMPLETE = 10  # curves that can tell how the levels share their roughness

_Run = tuple[np.ndarray, Observations]  # some neighbouring points, and the curves there


@dataclass(frozen=True)
class GaussianMoments:
    """The fixed effects and the covariances of Gaussian curves, by EM where cells are missing."""

    imputer: Imputer
    estimates: Estimates
    rounds: int
    converged: bool

    @property
    def fixed(self) -> np.ndarray:
        """Terms x splines: smoothed least squares."""
        return self.estimates.effects.coordinates @ self.covariances.smoother.to_coefficients.T

    @property
    def covariances(self) -> Covariances:
        """Those of the levels, raw."""
        return self.imputer.covariances(self.estimates.guess)

    @property
    def notes(self) -> list[str]:
        """The warnings."""
        return [] if self.converged else [UNSETTLED.format(self.rounds)]

    def components(self) -> list[Components]:
        """Return every component of each level."""
        return decompose(self.covariances, denoise)

    def model(self, kept: Sequence[Components]) -> GaussianModel:
        """Return the mixed model with these components, and the noise that they leave."""
        return self.imputer.model(self.estimates.guess, kept)

    def scores(
        self, kept: Sequence[Components], inflation: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `mixed_model_scores` for all curves, under an inflated noise variance."""
        model, sds = self.model(kept), np.sqrt(np.hstack([own.eigenvalues for own in kept]))
        shared = replace(model, noise=model.noise * inflation), sds
        held = [block for block, *_ in self.imputer.blocks]
        parts = self.imputer.workers.map(mixed_model_scores, held, *shared)
        scores, covariances, rows = zip(*parts, strict=True)
        offsets = np.repeat(np.cumsum([0, *map(len, covariances[:-1])]), list(map(len, rows)))
        return np.vstack(scores), np.vstack(covariances), np.concatenate(rows) + offsets

    def fixed_errors(
        self, kept: Sequence[Components], contrasts: np.ndarray, survey: SampleDesign | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `effect_errors` for a nested design."""
        imputer, found = self.imputer, self.estimates
        held, sizes, _ = zip(*imputer.blocks, strict=True)
        return effect_errors(
            list(held),
            np.split(found.residuals, np.cumsum(sizes)[:-1]),
            found.effects,
            imputer.unscaled,
            found.model or self.model(kept),
            self.covariances.smoother,
            contrasts,
            imputer.workers,
            survey,
        )


def _column_sums(run: _Run) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's sum and number of observed values, and which curves lack one."""
    values, weights = run[1].load(float)[0], run[1].groups.row_weights
    missing = np.isnan(values)
    incomplete = missing.any(axis=1)
    np.copyto(values, 0, where=missing)
    counts = weights[~incomplete].sum() + weights[incomplete] @ ~missing[incomplete]
    return np.array([weights @ values, counts]), incomplete


def _project(run: _Run, pilot: np.ndarray, digest: Callable[..., Any]) -> Any:
    values = run[1].load(float)[0]
    values -= pilot[run[0]]
    missing = np.isnan(values)
    np.copyto(values, 0, where=missing)
    return digest(values.T, missing.T, run[0])


def gaussian_moments(
    data: Observations,
    equations: MomentEquations,
    smoother: Smoother,
    grid: np.ndarray,
    smoothing_group: np.ndarray,
    workers: Workers,
) -> GaussianMoments:
    """Estimate the fixed effects, of which the first is the mean, and the covariances."""
    points, longest = np.arange(len(grid)), _CELLS_A_RUN // _FEWEST_POINTS
    slices = row_slices(len(grid), min(len(data), longest), _CELLS_A_RUN)
    runs = workers.hold([(points[at], data.points(points[at])) for at in slices])
    by_point, flags = zip(*workers.map(_column_sums, runs), strict=True)
    (sums, counts), whole = np.hstack(by_point), np.flatnonzero(~np.any(flags, axis=0))
    seen = np.flatnonzero(counts)
    pilot = smoother.smooth(np.interp(points, seen, sums[seen] / counts[seen]))

    # Only complete curves show the roughness of each level; failing those, it is white noise.
    among = equations.among(whole) if _FEWEST_COMPLETE <= len(whole) < len(data) else None
    measured = (among, whole) if among and not among.confounded else None
    projections = Projections(equations, smoother, grid, measured=measured)
    for part in workers.map(_project, runs, smoother.orthonormal @ pilot, projections.digest):
        projections.collect(part)
    # Zeros in the gaps scale the moments down by the observed share, or by its square.
    (rough, shares), growth = projections.rough(), equations.survey.sum() / counts.mean()
    if len(whole) < len(data) and not measured:
        rough, shares = rough * growth, np.eye(len(shares))[-1]

    centre, rounding = np.eye(data.design.shape[1], 1) * pilot, 1e-16 * pilot @ pilot / len(grid)
    fixed = data.design, smoothing_group, centre
    imputer = Imputer(projections, data.groups, *fixed, (rough, shares), rounding, workers)
    return GaussianMoments(imputer, *imputer.run(Effort(), growth))
