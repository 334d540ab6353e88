"""How a fit's curves depend on each other, and the sampling error of a sum over them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from gmfpca.inference.survey import SampleDesign, Survey
from gmfpca.numerics.groupings import Grouping, membership
from gmfpca.numerics.groups import row_slices
from gmfpca.results.fit import Fit

_LEAST_OWN_SHARE = 0.05  # of the variance, for single curves in the working covariance
_ROUNDS = 3  # of feasible generalized least squares
_SKEW_COUNTS_FROM = 10.0  # degrees of freedom; fewer groups cannot show their tails
_LARGEST_LEVERAGE = 0.99


class Error(NamedTuple):
    """The sampling error of some estimates."""

    root: np.ndarray  # estimates x rank, of their covariance
    freedom: np.ndarray  # estimates

    @property
    def se(self) -> np.ndarray:
        """The standard errors."""
        return np.linalg.norm(self.root, axis=1)


class Moments(NamedTuple):
    """Henderson's first method: sums of squares by level, and their expectations."""

    squares: np.ndarray  # curves x levels: each curve's part
    weights: np.ndarray  # curves x levels x levels: its part of the variances' coefficients

    @property
    def variances(self) -> np.ndarray:
        """Each level's, unbiased and so perhaps negative."""
        return np.linalg.pinv(self.weights.sum(axis=0)) @ self.squares.sum(axis=0)

    def influences(self) -> np.ndarray:
        """Return each curve's on the variances."""
        residuals = self.squares - self.weights @ self.variances
        return residuals @ np.linalg.pinv(self.weights.sum(axis=0)).T


@dataclass(frozen=True)
class Clusters:
    """The distinct groupings of a fit's levels; the last is that of single curves."""

    levels: list[Grouping]
    subjects: Grouping
    sample: SampleDesign | None

    @classmethod
    def of(cls, fit: Fit, with_subjects: bool = False) -> "Clusters":
        """Read a fit's design; predicted subjects are no sample of its survey."""
        n_curves, survey = len(fit.curves), fit.settings.get("survey")
        subjects = Grouping(fit.curves.subject.factorize()[0])
        levels: list[Grouping] = []
        own = [Grouping.of([level.unit_of_curve], n_curves) for level in fit.levels.values()]
        for new in [Grouping(np.arange(n_curves)), *own, *[subjects] * with_subjects]:
            if len(new) > 1 and not any(np.array_equal(new.codes, old.codes) for old in levels):
                levels.insert(0, new)
        sampled = survey and not fit.diagnostics.get("predicted")
        sample = SampleDesign.of(Survey(**survey), fit.curves) if survey and sampled else None
        return cls(levels, subjects, sample)

    @cached_property
    def weight(self) -> np.ndarray:
        """Each curve's survey weight, of mean one."""
        if self.sample is None:
            return np.ones(len(self.subjects.codes))
        weight = self.subjects.spread(self.sample.weight)
        return weight / weight.mean()

    def moments(self, values: np.ndarray) -> Moments:
        """Analyse the variance of a number for each curve."""
        weight, n_curves = self.weight, len(values)
        centred = values - np.average(values, weights=weight)

        def parts(grouping: Grouping) -> tuple[np.ndarray, np.ndarray]:
            share = weight / np.maximum(grouping.spread(grouping.sum(weight)), 1e-300)
            cells = (Grouping.of([grouping.codes, own.codes], n_curves) for own in self.levels)
            shared = np.column_stack([cell.spread(cell.sum(share)) for cell in cells])
            mean = grouping.spread(grouping.sum(share * centred))
            return weight * mean**2, weight[:, None] * shared

        squares, weights = zip(*map(parts, self.levels), strict=True)
        of_the_mean = parts(Grouping(np.zeros(n_curves, np.int64)))[1]
        return Moments(np.column_stack(squares), np.stack(weights, 1) - of_the_mean[:, None])

    def instruments(self, design: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Return the design times the curves' inverse working covariance, and their weights.

        That covariance has a random intercept at each level, with the variances of the totals. So
        curves are compared within their groups as far as a mixed model would compare them.
        """
        found = design * self.weight[:, None]
        for _ in range(_ROUNDS):
            effects = np.linalg.solve(found.T @ design, found.T @ totals)
            found = self._weighted(design, totals - design @ effects)
        return found

    def _weighted(self, design: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        *upper, own = variances = np.maximum(self.moments(residuals).variances, 0)
        if not np.any(upper):
            return design * self.weight[:, None]
        ratios = np.sqrt(np.array(upper) / max(own, _LEAST_OWN_SHARE * variances.sum()))
        pairs = zip(ratios, self.levels, strict=False)
        groups = sparse.vstack([ratio * membership(level.codes) for ratio, level in pairs]).tocsr()
        system = groups @ groups.T + sparse.eye_array(groups.shape[0])
        scaling = sparse.diags_array(1 / system.diagonal())
        # Any instruments give a consistent estimate, so an unfinished solve costs only precision.
        effects = [cg(system, groups @ column, rtol=1e-10, M=scaling)[0] for column in design.T]
        return (design - groups.T @ np.column_stack(effects)) * self.weight[:, None]

    @cached_property
    def outermost(self) -> list[Grouping]:
        """The groupings that lie in no other: one, unless the design is crossed."""
        if self.sample is not None:
            return [self.subjects]
        return [
            own
            for own in self.levels
            if not any(own.is_nested_in(other) for other in self.levels if other is not own)
        ]

    def error(
        self,
        totals: Callable[[Grouping], np.ndarray],
        outputs: np.ndarray,
        design: np.ndarray,
        instruments: np.ndarray,
        direction: np.ndarray,
    ) -> Error:
        """Return the cluster-robust error of ``outputs @ (the sum of the curves' influences)``.

        ``totals`` adds the influences up by group. Leverages (as in CR2) and degrees of freedom
        are those of ``direction @ coefficients`` in the linear model of the design. Crossed
        groupings add their variances, less what they count twice (Cameron, Gelbach and Miller).
        """
        inverse = np.linalg.inv(instruments.T @ design)
        along = inverse @ direction

        def one_way(grouping: Grouping) -> Error:
            pulls = grouping.sum(instruments, design @ along)
            shares = np.maximum(pulls @ along, 1e-300)
            leverage = np.sum(pulls @ inverse * pulls, axis=1) / shares
            left = 1 - np.clip(leverage, 0, _LARGEST_LEVERAGE)
            freedom = np.full(len(outputs), shares.sum() ** 2 / np.sum(shares**2 / left))
            sums = totals(grouping)
            if self.sample is None:
                sums = (sums - sums.mean(axis=0)) / np.sqrt(left)[:, None]
                freedom = np.minimum(freedom, _observed_freedom(sums, outputs))
            else:
                sums, freedom = self.sample.root(sums), np.minimum(freedom, self.sample.freedom)
            if len(outputs) < sums.shape[1]:  # the factor's work grows with its columns squared
                return Error(np.transpose(np.linalg.qr(sums @ outputs.T, mode="r")), freedom)
            return Error(outputs @ np.transpose(np.linalg.qr(sums, mode="r")), freedom)

        ways = list(map(one_way, self.outermost))
        if len(ways) == 1:
            return ways[0]
        each = np.maximum([way.se**2 for way in ways], 1e-150)
        shared = one_way(Grouping.of([own.codes for own in self.outermost], len(design))).se ** 2
        variance = np.maximum(each.sum(axis=0) - (len(ways) - 1) * shared, each.max(axis=0))
        root = np.hstack([way.root for way in ways]) * np.sqrt(variance / each.sum(axis=0))[:, None]
        freedoms = np.array([way.freedom for way in ways])
        freedom = 1 / np.sum((each / variance) ** 2 / freedoms, axis=0)
        return Error(root, np.maximum(freedom, freedoms.min(axis=0)))


def _observed_freedom(sums: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Return Satterthwaite's degrees of freedom from the scatter of the groups' squared influences.

    Where influences are skewed, a few groups carry their sum of squares.
    """
    parts = []
    for rows in row_slices(len(outputs), len(sums)):
        squares = (outputs[rows] @ sums.T) ** 2
        shares = squares / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)
        parts.append(2 / np.maximum(np.sum(shares**2, axis=1) - 1 / len(sums), 1e-300))
    return np.maximum(np.concatenate(parts), _SKEW_COUNTS_FROM)
