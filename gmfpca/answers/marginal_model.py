"""The mean over the random functions, as a smooth function of the covariates.

Integrating a fit's normal random functions out gives that mean only if they are normal. Those of
real counts are not, and the integral can be off by any factor. So the curves, with the fit's
posterior means in their gaps, are regressed on the covariates by estimating equations:

    sum over curves of  instruments x splines x (curve - inverse_link(design @ functions)) = 0

The variance is that of the same equations on the observed cells alone. It is exact for complete
curves, and errs on the wide side with gaps.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gmfpca.answers.binned import Sums, bin_starts, binned_sums, splines_of
from gmfpca.answers.cells import size_and_offset
from gmfpca.answers.clusters import Clusters, Error
from gmfpca.answers.covariates import Covariates
from gmfpca.families.record import Family
from gmfpca.numerics.groupings import Grouping
from gmfpca.numerics.groups import row_slices
from gmfpca.results.fit import Fit, family_of

_RIDGE = 1e-6  # of the information; it keeps a stretch without events finite
_MAX_STEPS, _LONGEST_STEP = 200, 3.0  # the latter on the link scale
_TOLERANCE = 1e-7  # of the mean's size
_LARGEST_PREDICTOR = 300.0
_LEAST_CELLS = 1.0  # observed under a spline, weighted by its height, to give it a variance


class Average(NamedTuple):
    """A population mean, with what its error depends on."""

    values: np.ndarray  # points
    gradient: np.ndarray  # points x coefficients
    deviations: np.ndarray  # curves x splines: influences through the sample's covariates
    columns: np.ndarray  # the design's average row


def mean_and_slope(family: Family, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverse link and its derivative."""
    if not family.binned:
        return predictor, np.ones_like(predictor)
    predictor, step = np.minimum(predictor, _LARGEST_PREDICTOR), 1e-6
    mean = family.inverse_link(predictor)
    return mean, (family.inverse_link(predictor + step) - mean) / step


def _distinct(design: np.ndarray, offset: np.ndarray | None) -> tuple[Grouping, np.ndarray]:
    """Group the curves that have the same mean, and return each group's offset."""
    n = len(design)
    offset = np.zeros((1, 1)) if offset is None else offset
    own = [] if len(offset) == 1 else [offset[:, 0] if offset.shape[1] == 1 else np.arange(n)]
    alike = Grouping.of([*design.T, *own], n)
    return alike, np.broadcast_to(offset, (n, offset.shape[1]))[alike.first]


def _jacobian(weights: Iterable[np.ndarray], rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return the equations' derivative, from each instrument's weights: distinct rows x bins."""
    return np.block([[basis.T * by_bin @ basis for by_bin in rows.T @ own] for own in weights])


def _solve(
    family: Family,
    totals: np.ndarray,
    instruments: np.ndarray,
    rows: np.ndarray,
    offset: np.ndarray,
    basis: np.ndarray,
    widths: np.ndarray,
) -> tuple[np.ndarray, float, bool]:
    """Return terms x splines, the ridge, and whether Newton's method converged."""
    pooled = totals[0] @ basis / (instruments[:, 0].sum() * widths @ basis)
    if family.binned:
        margin = 1e-3 * max(min(pooled.mean(), family.highest_rate - pooled.mean()), 1e-9)
        pooled = np.clip(pooled, margin, family.highest_rate - margin)
    start = np.zeros((rows.shape[1], basis.shape[1]))
    start[0] = family.link(pooled) - offset.mean()
    coefficients, ridge = start.copy(), 0.0
    for _ in range(_MAX_STEPS):
        mean, slope = mean_and_slope(family, rows @ coefficients @ basis.T + offset)
        jacobian = _jacobian((own[:, None] * slope * widths for own in instruments.T), rows, basis)
        ridge = ridge or _RIDGE * float(np.diag(jacobian)[: basis.shape[1]].mean())
        score = (totals - instruments.T @ mean * widths) @ basis - ridge * (coefficients - start)
        step = np.linalg.solve(jacobian + ridge * np.eye(score.size), score.ravel())
        move = rows @ step.reshape(start.shape) @ basis.T
        reach = np.abs(move).max() / _LONGEST_STEP if family.binned else 1.0
        coefficients += step.reshape(start.shape) / max(reach, 1)
        if np.abs(move * slope).max() <= _TOLERANCE * np.abs(mean).max():
            return coefficients, ridge, True
    return coefficients, ridge, False


def _residuals(sums: Sums, mean: np.ndarray, widths: np.ndarray, clusters: Clusters) -> np.ndarray:
    """Return the observed cells' residuals, with each group's own effect spread over its curves.

    That effect cancels from a comparison within the group, wherever the gaps of its curves lie.
    """
    residuals = sums.observed - sums.cells * mean
    if (sums.cells < widths).any():
        left = sums.completed / widths - mean
        for level in sorted(clusters.levels[:-1], key=len):
            effect, cells = (
                level.spread(level.sum(own) / level.sizes[:, None]) for own in (left, sums.cells)
            )
            residuals += (cells - sums.cells) * effect
            left -= effect
    return residuals


@dataclass(frozen=True)
class MarginalModel:
    """The solved equations."""

    family: Family
    clusters: Clusters
    covariates: Covariates
    design: np.ndarray  # curves x terms
    instruments: np.ndarray  # curves x terms
    splines: np.ndarray  # points x splines
    binned_splines: np.ndarray  # bins x splines
    coefficients: np.ndarray  # terms x splines
    inverse: np.ndarray  # of the observed cells' Jacobian
    residuals: np.ndarray  # curves x splines, of the observed cells
    unseen: np.ndarray  # points whose splines cover next to no observed cell
    notes: list[str]
    offset: np.ndarray | None  # as `Fit.offset`; where it varies along a curve, bins are points

    @classmethod
    def of(cls, fit: Fit) -> "MarginalModel":
        """Read the curves once, in bins, and solve."""
        family, clusters, grid = family_of(fit), Clusters.of(fit), fit.curves.grid
        covariates = Covariates.of(fit, clusters.weight)
        design = covariates.design()
        splines, starts = splines_of(fit).design(grid), bin_starts(fit)
        widths = np.diff(starts, append=len(grid))
        basis = np.add.reduceat(splines, starts) / widths[:, None]
        sums = binned_sums(fit, fit.curves)
        notes = list(sums.notes)

        instruments = clusters.instruments(design, sums.completed.sum(axis=1))
        given = size_and_offset(fit, fit.curves)[1]
        alike, offset = _distinct(design, given)
        rows, totals = design[alike.first], instruments.T @ sums.completed
        coefficients, ridge, converged = _solve(
            family, totals, alike.sum(instruments), rows, offset, basis, widths
        )
        if not converged:
            notes.append(
                "The population mean did not converge, as when a category has no events for a "
                "long stretch; merge rare categories, or use fewer knots."
            )
        mean, slope = mean_and_slope(family, rows @ coefficients @ basis.T + offset)
        jacobian = _jacobian((alike.sum(sums.cells, z) * slope for z in instruments.T), rows, basis)
        support = splines @ ((clusters.weight > 0) @ sums.cells @ basis)
        return cls(
            family,
            clusters,
            covariates,
            design,
            instruments,
            splines,
            basis,
            coefficients,
            np.linalg.inv(jacobian + ridge * np.eye(len(jacobian))),
            _residuals(sums, alike.spread(mean), widths, clusters) @ basis,
            support < _LEAST_CELLS,
            notes,
            given,
        )

    def average(self, design: np.ndarray) -> Average:
        """Average the mean over the subjects, who count equally whatever their number of curves."""
        subjects, (alike, offset) = self.clusters.subjects, _distinct(design, self.offset)
        weight = self.clusters.weight / subjects.spread(subjects.sizes)
        weight /= weight.sum()
        rows, shares = design[alike.first], alike.sum(weight)
        functions = self.coefficients @ self.splines.T
        values, by_term = np.zeros(len(self.splines)), np.zeros(functions.shape)
        for part in row_slices(len(rows), len(values), 1 << 17):
            mean, slope = mean_and_slope(self.family, rows[part] @ functions + offset[part])
            values += shares[part] @ mean
            by_term += rows[part].T * shares[part] @ slope
        gradient = (by_term.T[:, :, None] * self.splines[:, None]).reshape(len(values), -1)
        predictor = rows @ self.coefficients @ self.binned_splines.T + offset
        own = mean_and_slope(self.family, predictor)[0]
        own = (own - shares @ own) @ np.linalg.pinv(self.binned_splines).T
        return Average(values, gradient, weight[:, None] * alike.spread(own), weight @ design)

    def error(
        self, averages: list[Average], factors: list[np.ndarray], total: np.ndarray | None
    ) -> Error:
        """Return that of one average, or of two in contrast, each times its factor at each point.

        With ``total``, the weights of the points, it is the error of their sum.
        """
        pairs = list(zip(averages, factors, strict=True))
        gradient = sum(factor[:, None] * own.gradient for own, factor in pairs)
        outputs = np.hstack([gradient, *(factor[:, None] * self.splines for factor in factors)])
        outputs = outputs if total is None else total[None] @ outputs
        outputs[:, : len(self.inverse)] = outputs[:, : len(self.inverse)] @ self.inverse

        def totals(grouping: Grouping) -> np.ndarray:
            scores = [grouping.sum(self.residuals, own) for own in self.instruments.T]
            return np.hstack([*scores, *(grouping.sum(own.deviations) for own in averages)])

        direction = averages[0].columns - sum(own.columns for own in averages[1:])
        return self.clusters.error(totals, outputs, self.design, self.instruments, direction)
