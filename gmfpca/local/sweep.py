"""Steps 1 and 2 over the whole grid, runs of bins in parallel."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmfpca.arguments import one_of
from gmfpca.errors import InputError
from gmfpca.families.record import Family
from gmfpca.local.bins import BinFits, Bins, bin_totals
from gmfpca.local.native import fit_native
from gmfpca.local.statsmodels_engine import NOT_CONVERGED, fit_statsmodels
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers
from gmfpca.spelling import option

ENGINES = {"native": fit_native, "statsmodels": fit_statsmodels}
_SINGULAR_VARIANCE = 1e-4  # an SD of 0.01 on the link scale is no variation


@dataclass(frozen=True)
class LocalModel:
    """What every bin's GLMM shares."""

    family: Family
    engine: str
    level: float  # the link of the overall rate
    dispersion: Any  # its pilot estimate, where the family has one
    tolerance: float = 1e-4  # the root mean square change on the link scale at which a fit ends


@dataclass(frozen=True)
class BinEstimates:
    """Each bin's parameters and diagnostics."""

    fixed: np.ndarray  # bins x terms
    variances: np.ndarray  # bins x the levels' terms, level by level
    converged: np.ndarray
    singular: np.ndarray
    n_curves: np.ndarray  # curves with an observation in the bin

    def rescaled(self, unit: float) -> "BinEstimates":
        """Return the estimates for values that many times as large, under a log link."""
        return replace(self, fixed=self.fixed + np.log(unit) * np.eye(1, self.fixed.shape[1]))


# Reduces a run's random effects (bins x curves), given where a curve was not observed,
# the centres and the subjects.
Digest = Callable[[np.ndarray, np.ndarray, np.ndarray, Groups], Any]


def check_engine(engine: str, name: str, family: Family, data: Observations) -> None:
    """Refuse an engine, given as the option ``name``, that cannot fit this model."""
    if one_of(engine, name, ENGINES) == "native":
        return
    remedy = f"use {option(name, 'native')}"
    if data.groups.weight is not None:
        raise InputError(f"statsmodels' GLMM takes no survey weights; {remedy}.")
    if family.dispersion or not family.discrete:
        raise InputError(f"statsmodels has no {family.name.replace('_', ' ')} GLMM; {remedy}.")
    exposure = data.size if family.has_log_link and data.size is not None else 1
    if np.fmin.reduce(exposure, axis=None) != np.fmax.reduce(exposure, axis=None):
        raise InputError(f"statsmodels' GLMM takes no varying exposure; {remedy}.")


def _fit_run(
    run: tuple[Bins, Observations], model: LocalModel, digest: Digest
) -> tuple[BinEstimates, Any]:
    bins, window = run
    totals = bin_totals(window, bins, model.family, model.dispersion)
    fits: BinFits = ENGINES[model.engine](totals, window, model.level, model.tolerance)
    singular = (fits.variances < _SINGULAR_VARIANCE).any(axis=1)
    singular |= totals.one_outcome()
    seen = totals.size.sum(axis=0) > 0
    n_curves = np.count_nonzero(seen, axis=1)
    estimates = BinEstimates(fits.fixed, fits.variances, fits.converged, singular, n_curves)
    return estimates, digest(fits.random, ~seen, bins.centres, window.groups)


def fit_bins(
    data: Observations,
    model: LocalModel,
    bins: Bins,
    workers: Workers,
    digest: Digest,
    collect: Callable[[Any], None],
) -> BinEstimates:
    """Fit every bin.

    The local predictors are as large as the data, so none is kept: each run of bins is reduced by
    ``digest`` where it was fitted, and ``collect`` receives the digests in order.
    """
    chunks = bins.chunks(len(data), None if model.engine == "native" else 1)
    runs = [(chunk, data.points(chunk.window())) for chunk in chunks]
    parts = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", NOT_CONVERGED)  # reported bin by bin instead
        for estimates, digested in workers.map(_fit_run, runs, model, digest, label="Local fits"):
            parts.append(vars(estimates).values())
            collect(digested)
    return BinEstimates(*map(np.concatenate, zip(*parts, strict=True)))
