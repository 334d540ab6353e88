"""Steps 1 and 2 over the whole grid, runs of bins in parallel."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gmfpca.arguments import one_of
from gmfpca.errors import InputError
from gmfpca.families.record import Family
from gmfpca.local.bins import BinFits, Bins, bin_totals
from gmfpca.local.native import fit_native
from gmfpca.local.pilot import in_own_unit, pilot_estimates
from gmfpca.local.statsmodels_engine import NOT_CONVERGED, fit_statsmodels
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.solver import spans
from gmfpca.numerics.workers import Workers
from gmfpca.spelling import option

ENGINES = {"native": fit_native, "statsmodels": fit_statsmodels}
_SINGULAR_VARIANCE = 1e-4  # an SD of 0.01 on the link scale is no variation


class Binned(NamedTuple):
    """Curves under their bins, with what every bin's GLMM shares."""

    data: Observations
    family: Family
    bins: Bins
    centre: float  # the link of the overall rate
    dispersion: Any  # its pilot estimate, where the family has one


@dataclass(frozen=True)
class BinEstimates:
    """Each bin's parameters and diagnostics."""

    fixed: np.ndarray  # bins x terms
    variances: np.ndarray  # bins x levels: their orthonormal terms' variances, added up
    converged: np.ndarray
    singular: np.ndarray
    n_curves: np.ndarray  # curves with an observation in the bin

    def rescaled(self, unit: float) -> "BinEstimates":
        """Return the estimates for values that many times as large, under a log link."""
        return replace(self, fixed=self.fixed + np.log(unit) * np.eye(1, self.fixed.shape[1]))


# Reduces a run's random effects (bins x curves), given which are unobserved, and the centres.
Digest = Callable[[np.ndarray, np.ndarray, np.ndarray], Any]


def check_engine(engine: str, name: str, family: Family, data: Observations) -> None:
    """Refuse an engine, given as the option ``name``, that cannot fit this model."""
    if one_of(engine, name, ENGINES) == "native":
        return
    remedy = f"use {option(name, 'native')}"
    if data.groups.weight is not None:
        raise InputError(f"statsmodels' GLMM takes no survey weights; {remedy}.")
    if family.dispersion or not family.discrete:
        raise InputError(f"statsmodels has no {family.name.replace('_', ' ')} GLMM; {remedy}.")
    if data.offset is not None or not isinstance(family.form, int):
        raise InputError(f"statsmodels' GLMM takes no offset and no other link; {remedy}.")
    exposure = data.size if family.has_log_link and data.size is not None else 1
    if np.fmin.reduce(exposure, axis=None) != np.fmax.reduce(exposure, axis=None):
        raise InputError(f"statsmodels' GLMM takes no varying exposure; {remedy}.")


def bin_curves(
    data: Observations, family: Family, bins: Bins, n_classes: int, workers: Workers
) -> Binned:
    """Prepare for the bins' totals, which `fit_bins` takes a few bins at a time."""
    data = in_own_unit(data, family, workers)
    pilot = pilot_estimates(data.blocks(), family, bins.reach, workers, n_classes)
    return Binned(data, family, bins, *pilot)


def _fit_run(
    run: Binned, engine: str, tolerance: float, digest: Digest
) -> tuple[BinEstimates, Any]:
    totals = bin_totals(run.data, run.bins, run.family, run.dispersion)
    fits: BinFits = ENGINES[engine](totals, run.data, run.centre, tolerance)
    levels = spans([terms.shape[1] for terms in run.data.levels.terms])
    variances = np.column_stack([fits.variances[:, at].sum(axis=1) for at in levels])
    singular = (variances < _SINGULAR_VARIANCE).any(axis=1) | totals.one_outcome()
    seen = totals.size.sum(axis=0) > 0
    n_curves = np.count_nonzero(seen, axis=1)
    estimates = BinEstimates(fits.fixed, variances, fits.converged, singular, n_curves)
    return estimates, digest(fits.random, ~seen, run.bins.centres)


def fit_bins(
    binned: Binned,
    engine: str,
    workers: Workers,
    digest: Digest,
    collect: Callable[[Any], None],
    tolerance: float = 1e-4,
) -> BinEstimates:
    """Fit every bin, until the root mean square change on the link scale is under ``tolerance``.

    The local predictors are as large as the data, so none is kept: each run of bins is reduced by
    ``digest`` where it was fitted, and ``collect`` receives the digests in order.
    """
    chunks = binned.bins.chunks(len(binned.data), None if engine == "native" else 1)
    runs = [binned._replace(data=binned.data.points(own.window()), bins=own) for own in chunks]
    shared, parts = (engine, tolerance, digest), []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", NOT_CONVERGED)  # reported bin by bin instead
        for estimates, digested in workers.map(_fit_run, runs, *shared, label="Local fits"):
            parts.append(vars(estimates).values())
            collect(digested)
    return BinEstimates(*map(np.concatenate, zip(*parts, strict=True)))
