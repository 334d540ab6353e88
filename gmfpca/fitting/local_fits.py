"""Steps 1 and 2 on their own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.data.curves import Curves
from gmfpca.data.levels import SUBJECT, VISIT, LevelTerms, design_of, levels_of
from gmfpca.data.requirements import check_curves, count_classes
from gmfpca.decomposition.moments import MomentEquations
from gmfpca.errors import InputError, warn
from gmfpca.families import get_family
from gmfpca.fitting.fixed_terms import FixedTerms
from gmfpca.fitting.study import observations
from gmfpca.local.bins import Bins
from gmfpca.local.sweep import BinEstimates, bin_curves, check_engine, fit_bins
from gmfpca.numerics.workers import Workers
from gmfpca.spelling import option

_SINGULAR_SHARE = 0.25  # a few singular bins are smoothed over


@dataclass(frozen=True, repr=False, eq=False)
class LocalFits:
    """A GLMM for each bin.

    Attributes
    ----------
    linear_predictor : ndarray
        Curves x centres, in the input's row order: fixed plus random effects.
    table : DataFrame
        A row a bin, indexed by its centre on the grid: ``intercept``, a variance for each level
        (such as ``subject_variance`` and ``visit_variance``), ``converged``, ``singular`` (a
        variance is zero) and ``n_curves`` (those observed in the bin). A level with slopes has the
        variance that it adds to the linear predictor, averaged over the curves.
    """

    linear_predictor: np.ndarray
    table: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"LocalFits({len(self.linear_predictor):,} curves x {len(self.table):,} bins; "
            f"{self.table['converged'].sum():,} converged, "
            f"{self.table['singular'].sum():,} singular)"
        )


def bin_table(
    estimates: BinEstimates, terms: FixedTerms, levels: list[LevelTerms], centres: np.ndarray
) -> pd.DataFrame:
    """Tabulate the local fits, a row a bin."""
    variances = {own.name: v for own, v in zip(levels, estimates.variances.T, strict=True)}
    if list(variances) == [SUBJECT]:
        variances[VISIT] = np.zeros(len(centres))
    columns = {
        "intercept": estimates.fixed @ terms.to_public[0],
        **{f"{name}_variance": values for name, values in variances.items()},
        "converged": estimates.converged,
        "singular": estimates.singular,
        "n_curves": estimates.n_curves,
    }
    return pd.DataFrame(columns, pd.Index(centres, name="centre"))


def bin_notes(table: pd.DataFrame, refined: bool = False) -> list[str]:
    """Say which bins give reason for doubt; a refined fit only starts from the local fits."""
    notes, wider = [], f"try a wider {option('bin_width')}"
    for flags, tolerated, problem in (
        (
            ~table["converged"],
            1 if refined else 0,
            f"did not converge (the first at {{}}); {wider}",
        ),
        (
            table["n_curves"] == 0,
            0,
            "hold no observation (the first at {}); results there are extrapolated",
        ),
        (
            table["singular"],
            1 if refined else _SINGULAR_SHARE,
            "are singular (the first at {}): a variance is zero, so components "
            f"may be missed; {wider}",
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
    """Fit a GLMM with the formula's random terms in a sliding bin at each grid point.

    Parameters
    ----------
    curves : Curves
    family : {"binomial", "poisson", "negative_binomial", "ordinal", "quasi_poisson"}
    bin_width : int or float
        An int counts grid points; a float is a share of them. A bin is its centre and
        ``ceil(width / 2)`` points to each side.
    periodic : bool
        Wrap bins around the ends, rather than cutting them there.
    engine : {"native", "statsmodels"}
        Both fit a Gaussian variational approximation. statsmodels is far slower, and takes
        only binomial curves, and Poisson ones of constant exposure.
    centres : sequence of int, optional
        Positions on the grid, counted from 0; by default all.
    visit_effects, formula, n_jobs, progress, client
        As in `fit`. A level's terms are made orthonormal, and then taken for independent.

    Returns
    -------
    LocalFits
        ``linear_predictor``, curves x centres, and ``table``, a row a bin.
    """
    check_curves(curves)
    chosen = get_family(family)
    if not chosen.binned:
        raise InputError("Gaussian curves need no local fits; use gmfpca.mfpca.")
    bins = Bins.of(len(curves.grid), bin_width, periodic, centres)
    terms, levels = FixedTerms.of(curves, visit_effects, formula), levels_of(formula, curves)
    data = observations(curves, chosen, terms.fitted, design_of(levels, orthonormal=True))
    MomentEquations.of(data.levels, data.groups.row_weights).check([own.name for own in levels])
    check_engine(engine, "engine", chosen, data)
    parts, n_classes = list[np.ndarray](), count_classes(curves, chosen)
    with Workers(n_jobs, client, progress) as workers:
        binned = bin_curves(data, chosen, bins, n_classes, workers)
        estimates = fit_bins(binned, engine, workers, _keep, parts.append).rescaled(
            binned.data.unit
        )
    predictor = terms.fitted @ estimates.fixed.T
    for part, stop in zip(parts, np.cumsum([len(part) for part in parts]), strict=True):
        predictor[data.rows, stop - len(part) : stop] += part.T
    table = bin_table(estimates, terms, levels, curves.grid[bins.centres])
    warn(*bin_notes(table))
    return LocalFits(predictor, table)
