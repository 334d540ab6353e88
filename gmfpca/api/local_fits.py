"""Steps 1 and 2 on their own."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.api.arguments import check_curves, one_of
from gmfpca.api.fixed_terms import FixedTerms
from gmfpca.api.labelling import observations
from gmfpca.data.curves import Curves
from gmfpca.data.preparation import unbroadcast
from gmfpca.errors import InputError, warn
from gmfpca.local.bins import Bins
from gmfpca.local.pilot import pilot_estimates
from gmfpca.local.sweep import ENGINES, BinEstimates, LocalModel, fit_bins
from gmfpca.numerics.families import GAUSSIAN, NEGATIVE_BINOMIAL, POISSON, Family, get_family
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers
from gmfpca.results.local_fits import LocalFits


def make_bins(n_points: int, bin_width: Any, periodic: bool, centres: Any = None) -> Bins:
    """Check a bin width, in points or as a share of them, and the bins' centres."""
    if isinstance(bin_width, bool) or not isinstance(bin_width, Real) or not float(bin_width) > 0:
        raise InputError(
            f"bin_width={bin_width!r}: give a whole number of grid points, such as 30, or a share "
            "of them, such as 0.05."
        )
    width = float(bin_width) * (1 if isinstance(bin_width, Integral) else n_points)
    if width > n_points:
        raise InputError(
            f"bin_width={bin_width!r} is wider than the domain of {n_points} points; an int "
            "counts points and a float is a share, so give a smaller int or a float below 1."
        )
    chosen = np.arange(n_points) if centres is None else np.atleast_1d(centres)
    whole = chosen.ndim == 1 and chosen.size and chosen.dtype.kind in "iu"
    if not whole or chosen.min() < 0 or chosen.max() >= n_points:
        raise InputError(
            f"centres must be positions on the grid: whole numbers 0 to {n_points - 1}."
        )
    # Rounded first: 0.07 * 200 is a hair above 14.
    reach = max(math.ceil(round(width, 9) / 2), 1)
    return Bins(n_points, reach, bool(periodic), chosen.astype(np.int64))


def check_engine(engine: str, name: str, family: Family, data: Observations) -> None:
    """Refuse an engine that cannot fit this model."""
    one_of(engine, name, ENGINES)
    if engine != "statsmodels":
        return
    if family.code == NEGATIVE_BINOMIAL:
        raise InputError(f"statsmodels has no negative binomial GLMM; use {name}='native'.")
    exposure = unbroadcast(data.size) if family.code == POISSON and data.size is not None else 1
    if np.nanmin(exposure) != np.nanmax(exposure):
        raise InputError(f"statsmodels' GLMM takes no varying exposure; use {name}='native'.")


def bin_table(estimates: BinEstimates, terms: FixedTerms, centres: np.ndarray) -> pd.DataFrame:
    """Tabulate the local fits, a row a bin."""
    columns = {
        "intercept": estimates.fixed @ terms.to_public[0],
        "subject_variance": estimates.variances[:, 0],
        "visit_variance": estimates.variances[:, 1],
        "converged": estimates.converged,
        "singular": estimates.singular,
        "n_curves": estimates.n_curves,
    }
    return pd.DataFrame(columns, pd.Index(centres, name="centre"))


def bin_notes(table: pd.DataFrame) -> list[str]:
    """Say which bins give reason for doubt."""
    notes = []
    for flags, tolerated, problem in (
        (~table["converged"], 0, "did not converge (the first at {}); try a wider bin_width"),
        (
            table["n_curves"] == 0,
            0,
            "hold no observation (the first at {}); results there are extrapolated",
        ),
        (
            table["singular"],
            0.25,
            "are singular (the first at {}): a variance is zero, so components "
            "may be missed; try a wider bin_width",
        ),
    ):
        if flags.mean() > tolerated:
            notes.append(
                f"{flags.sum()} of {len(flags)} bins {problem.format(f'{flags.idxmax():g}')}."
            )
    return notes


def _keep(random: np.ndarray, *_: Any) -> np.ndarray:
    return random


def local_fits(
    curves: Curves,
    family: str,
    *,
    bin_width: float = 0.05,
    periodic: bool = False,
    engine: str = "native",
    centres: Any = None,
    visit_effects: bool = False,
    formula: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> LocalFits:
    """Fit a GLMM with subject and curve intercepts in a sliding bin at each grid point.

    Parameters
    ----------
    curves : Curves
    family : {"binomial", "poisson", "negative_binomial"}
    bin_width : int or float
        An int counts grid points; a float is a share of them. A bin is its centre and
        ``ceil(width / 2)`` points to each side.
    periodic : bool
        Wrap bins around the ends, rather than cutting them there.
    engine : {"native", "statsmodels"}
        Both fit a Gaussian variational approximation. statsmodels is far slower, and takes
        neither varying exposure nor the negative binomial.
    centres : sequence of int, optional
        Positions on the grid, counted from 0; by default all.
    visit_effects, formula, n_jobs, progress, client
        As in `fit`.

    Returns
    -------
    LocalFits
        ``linear_predictor``, curves x centres, and ``table``, a row a bin.
    """
    check_curves(curves)
    chosen = get_family(family)
    if chosen.code == GAUSSIAN:
        raise InputError("Gaussian curves need no local fits; use gmfpca.mfpca.")
    bins = make_bins(len(curves.grid), bin_width, periodic, centres)
    terms = FixedTerms.of(curves, visit_effects, formula)
    data = observations(curves, chosen, terms.fitted)
    check_engine(engine, "engine", chosen, data)
    parts: list[np.ndarray] = []
    with Workers(n_jobs, client, progress) as workers:
        model = LocalModel(
            chosen, engine, *pilot_estimates(data.blocks(), chosen, bins.reach, workers)
        )
        estimates = fit_bins(data, model, bins, workers, _keep, parts.append)
    predictor = terms.fitted @ estimates.fixed.T
    for part, stop in zip(parts, np.cumsum([len(part) for part in parts]), strict=True):
        predictor[data.rows, stop - len(part) : stop] += part.T
    table = bin_table(estimates, terms, curves.grid[bins.centres])
    warn(*bin_notes(table))
    return LocalFits(predictor, table)
