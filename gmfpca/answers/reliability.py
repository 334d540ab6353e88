"""How well some visits measure a subject."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.answers.binned import binned_sums
from gmfpca.answers.cells import check_fit, size_of_cells, window_mask
from gmfpca.answers.clusters import Clusters
from gmfpca.arguments import whole_number
from gmfpca.data.curves import Curves
from gmfpca.data.preparation import observed_points
from gmfpca.errors import InputError, warn
from gmfpca.fitting.impute import impute
from gmfpca.inference.bands import LEAST_FREEDOM, band_multiplier
from gmfpca.results.fit import Fit

# Posterior means vary too little between visits. Below this share of missing cells that moves a
# reliability in its third decimal; above it the gaps are drawn.
_FEW_MISSING = 0.005
_IMPUTATIONS = 10
_SURE = 1e-9  # keeps a correlation inside its range


def missing_share(curves: Curves, inside: np.ndarray) -> float:
    """Return the share of a window's cells that are missing."""
    seen = observed_points(curves.values if inside.all() else curves.values[:, inside])
    return float(1 - seen.sum() / (len(seen) * inside.sum()))


def needs_imputing(missing: float) -> bool:
    """Tell whether so large a share of missing cells must be drawn."""
    return missing > _FEW_MISSING


def _correlation(clusters: Clusters, totals: np.ndarray) -> tuple[float, float, float]:
    """Return that of two of a subject's visits, its variance, and its degrees of freedom."""
    if np.ptp(totals) <= _SURE * np.abs(totals).max():
        raise InputError("Every curve has the same total, so it measures nothing; set a window.")
    moments = clusters.moments(totals)
    lasting = np.array([clusters.subjects.is_nested_in(level) for level in clusters.levels])
    whole = moments.variances.sum()
    correlation = moments.variances @ lasting / whole
    influences = (moments.influences() @ (lasting - correlation) / whole)[:, None]
    ones, weight = np.ones_like(influences), clusters.weight[:, None]
    error = clusters.error(lambda own: own.sum(influences), ones[:1], ones, weight, ones[0])
    return correlation, error.se[0] ** 2, error.freedom[0]


@dataclass(frozen=True)
class Intraclass:
    """The correlation of the totals of two of a subject's visits."""

    correlation: float
    se: float
    freedom: float
    visits: float  # that a subject has, on average

    @classmethod
    def of(cls, fit: Fit, window: Any = None) -> "Intraclass":
        """Analyse the variance of the totals; imputations are pooled by Rubin's rules."""
        curves, clusters = fit.curves, Clusters.of(fit, with_subjects=True)
        counts = clusters.subjects.sizes[clusters.subjects.sum(clusters.weight) > 0]
        if len(counts) < 2 or np.sum(counts > 1) < 2:
            raise InputError("Reliability needs two subjects or more with several visits each.")
        inside = window_mask(curves, window)
        gapped = needs_imputing(missing_share(curves, inside))
        weights = inside * size_of_cells(fit)
        weights = None if np.all(weights == 1) else weights
        copies = impute(fit, _IMPUTATIONS, seed=0) if gapped else [curves]
        totals = (binned_sums(fit, copy, weights).completed.sum(axis=1) for copy in copies)
        found = [_correlation(clusters, own) for own in totals]
        correlations, variances, freedoms = np.transpose(found)
        between = np.var(correlations, ddof=1) * (1 + 1 / _IMPUTATIONS) if gapped else 0.0
        variance = max(variances.mean() + between, _SURE**2)
        share = between / variance
        freedom = 1 / ((1 - share) ** 2 / freedoms.mean() + share**2 / (_IMPUTATIONS - 1))
        if freedoms.mean() < LEAST_FREEDOM:
            warn("Too few independent groups inform the reliability, so its limits are NaN.")
            variance = np.nan
        return cls(correlations.mean(), np.sqrt(variance), freedom, counts.mean())

    def table(self, visits: np.ndarray, level: float = 0.95) -> pd.DataFrame:
        """Step the correlation up by Spearman and Brown's formula; its limits are Fisher's."""
        others = self.visits - 1
        one = np.clip(self.correlation, _SURE - 1 / others, 1 - _SURE)
        odds, slope = (1 + others * one) / (1 - one), others / (1 + others * one) + 1 / (1 - one)
        reach = band_multiplier(np.ones((1, 1)), level, False, self.freedom) * self.se * slope
        odds = odds * np.exp(np.clip([0, -reach, reach], -50, 50))
        single = np.maximum((odds - 1) / (odds + others), 0)[:, None]
        estimate, lower, upper = visits * single / (1 + (visits - 1) * single)
        se = self.se * visits / (1 + (visits - 1) * single[0]) ** 2
        columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index(visits, name="visits"))

    def visits_needed(self, target: float) -> float:
        """Return the fewest visits whose estimated reliability reaches the target."""
        if self.correlation <= 0:
            return np.inf
        odds = target / (1 - target) * (1 - self.correlation) / self.correlation
        return max(float(np.ceil(odds)), 1.0)


def reliability(
    fit: Fit, visits: Any = 7, *, window: Any = None, level: float = 0.95
) -> pd.DataFrame:
    """Estimate how well the outcome's total, averaged over some visits, measures a subject.

    Reliability is the share of that average's variance which is due to lasting differences between
    subjects, those that go with covariates included. Visits are taken to be wholly observed, and
    to share no group, such as a session, beyond the subject and what contains it.

    Parameters
    ----------
    fit : Fit
    visits : int or sequence of int
    window : pair, optional
        The points to sum, as in `population_mean`; by default all.
    level : float
        The confidence level.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``, a row for each number of visits.
    """
    check_fit(fit)
    given = list(visits) if pd.api.types.is_list_like(visits) else [visits]
    counts = np.array([whole_number(count, "visits") for count in given], int)
    return Intraclass.of(fit, window).table(counts, level)
