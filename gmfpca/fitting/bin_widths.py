"""Choosing the bin width by evidence."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.data.curves import Curves
from gmfpca.errors import InputError, warn
from gmfpca.families import get_family
from gmfpca.fitting.fit import run_fit
from gmfpca.fitting.settings import fit_settings
from gmfpca.fitting.specification import Specification
from gmfpca.fitting.steps import solve
from gmfpca.fitting.study import CheckedStudy
from gmfpca.numerics.matching import match
from gmfpca.numerics.splines import grid_weights
from gmfpca.numerics.workers import Workers
from gmfpca.results.fit import Fit, live_components
from gmfpca.results.level import whole_functions
from gmfpca.scores.conclusion import has_independent_clusters
from gmfpca.scores.holdout import cluster_losses, hide_stretches
from gmfpca.scores.model import blocks_of
from gmfpca.spelling import either, option


@dataclass(frozen=True, repr=False, eq=False)
class BinWidths:
    """Fits at several bin widths.

    Attributes
    ----------
    table : DataFrame
        A row a width: the ``points`` in a bin; ``singular`` and ``unconverged`` bins; for each
        level its number of components, the share of step 3's variance that they explain, their
        mean SSSOD and their mean agreement with the other widths; ``held_out_loss`` (minus the
        log density a cell), ``loss_se`` (of its difference from the best) and ``recommended``.
    fits : dict
        Each width's fit to all the data, with its warnings.
    agreement : DataFrame
        The absolute cosine of every matched pair of eigenfunctions, for every two widths.
    recommended : int or float
    """

    table: pd.DataFrame
    fits: Mapping[float, Fit]
    agreement: pd.DataFrame
    recommended: float

    def __repr__(self) -> str:
        shown = self.table.drop(columns="recommended").map("{:.5g}".format).T
        return f"{shown.to_string()}\nRecommended bin width: {self.recommended}"


def _refitted_losses(study: CheckedStudy, workers: Workers) -> np.ndarray:
    """Refit without some stretches; return each curve's share of the mean loss on them."""
    data, specification = study.data, study.specification
    masked = [hide_stretches(block) for block in data.blocks()]
    training = replace(
        data, hidden=np.concatenate([b.hidden for b in masked]), segment=masked[0].segment
    )
    with workers:
        model = solve(training, specification, workers).model(specification, data)
        return np.divide(*cluster_losses(blocks_of((data,)), model, workers, by_curve=True))


def _errors(shares: np.ndarray, study: CheckedStudy) -> np.ndarray:
    """Return the standard error of each row's sum, from the curves' shares of it."""
    data, survey = study.data, study.specification.survey

    def among(codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sums = np.transpose([np.bincount(codes, own) for own in shares])
        influences = sums - np.outer(weights / weights.sum(), shares.sum(axis=1))
        return np.linalg.norm(influences if survey is None else survey.root(influences), axis=0)

    if survey is not None or has_independent_clusters(data):
        return among(data.groups.codes, data.groups.weights)
    return np.max([among(own.codes, np.bincount(own.codes)) for own in data.levels.groupings], 0)


def matched(fit: Fit, other: Fit, name: str) -> list[tuple[int, int, float]]:
    """Pair two fits' components at a level, slopes included; give their numbers and cosines."""
    both = fit, other
    live = [live_components(own, name) for own in both]
    first, second = (
        whole_functions(own.levels[name])[numbers - 1]
        for own, numbers in zip(both, live, strict=True)
    )
    weights = grid_weights(fit.curves.grid, fit.settings["periodic"])
    own, partner, cosine = match(first, second, np.resize(weights, first.shape[1]))
    return list(zip(live[0][own], live[1][partner], cosine, strict=True))


def _agreement(fits: dict[Any, Fit]) -> pd.DataFrame:
    rows = [
        (width, other, name, own, partner, abs(cosine))
        for pair in combinations(fits, 2)
        for width, other in (pair, pair[::-1])
        for name in fits[width].levels
        for own, partner, cosine in matched(fits[width], fits[other], name)
    ]
    return pd.DataFrame(rows, columns=["width", "other", "level", "component", "partner", "cosine"])


def _describe(fit: Fit, specification: Specification) -> dict[str, Any]:
    assert fit.bins is not None and specification.bins is not None
    row: dict[str, Any] = {
        "points": min(2 * specification.bins.reach + 1, specification.bins.n_points),
        "singular": int(fit.bins["singular"].sum()),
        "unconverged": int((~fit.bins["converged"]).sum()),
    }
    for name, level in fit.levels.items():
        row |= {
            f"{name}_components": len(live_components(fit, name)),
            f"{name}_explained": level.retained,
            f"{name}_sssod": level.sssod[live_components(fit, name)].mean(),
        }
    return row


def compare_bin_widths(
    curves: Curves,
    family: str,
    widths: Any,
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
    **options: Any,
) -> BinWidths:
    """Fit at several bin widths, compare the results, and recommend one.

    Each width is fitted twice: to all the data, and without a fifth of it, in contiguous
    stretches that the second fit then predicts. Of the widths whose loss there is within one
    standard error of the best, the one with the fewest singular or unconverged bins is
    recommended. Crossed levels leave no independent groups, so there the standard error is the
    largest that the groups of any one level give.

    Parameters
    ----------
    curves : Curves
    family : {"binomial", "poisson", "negative_binomial", "ordinal", "quasi_poisson"}
    widths : sequence of int or float
        Each as `fit`'s ``bin_width``.
    n_jobs, progress, client
        As in `fit`.
    **options
        `fit`'s other options, such as ``survey``. Set ``n_components`` to compare like with like.

    Returns
    -------
    BinWidths
        ``table``, ``fits``, ``agreement`` and ``recommended``.
    """
    widths = list(widths) if pd.api.types.is_list_like(widths) else [widths]
    if not widths or len(set(widths)) < len(widths):
        raise InputError(
            f"{option('widths', widths)}: give distinct bin widths, such as [10, 30, 60]."
        )
    if not get_family(family).binned:
        instead = either("gmfpca.mfpca", "`gmfpca fit --family gaussian`")
        raise InputError(f"Gaussian curves are not binned; use {instead}.")
    for name in set(options) - (
        set(inspect.signature(fit_settings).parameters) - {"bin_width", "curves"}
    ):
        raise InputError(f"{name} is not an option here; give `widths` and fit()'s other options.")
    settings = {
        s["bin_width"]: s
        for s in (fit_settings(width, **options, curves=curves) for width in widths)
    }
    studies = {width: CheckedStudy.of(curves, family, settings[width]) for width in settings}
    workers, fits, rows, losses = Workers(n_jobs, client, progress), {}, [], []
    for width, study in studies.items():
        fit = fits[width] = run_fit(study, workers)
        rows.append(_describe(fit, study.specification))
        losses.append(_refitted_losses(CheckedStudy.behind(fit), workers))

    table = pd.DataFrame(rows, pd.Index(list(fits), name="width", dtype=object))
    agreement = _agreement(fits)
    for name in fit.levels:
        cosines = agreement[agreement["level"] == name]
        table[f"{name}_agreement"] = [cosines["cosine"][cosines["width"] == w].mean() for w in fits]
    table["held_out_loss"] = np.sum(losses, axis=1)
    excess = np.array(losses) - losses[int(np.argmin(table["held_out_loss"]))]
    table["loss_se"] = _errors(excess, study)
    close = table[excess.sum(axis=1) <= table["loss_se"]]
    troubled = close["singular"] + close["unconverged"]
    recommended = close["held_out_loss"][troubled == troubled.min()].idxmin()
    table["recommended"] = table.index == recommended
    warn(
        *(f"At the recommended width, {recommended}: {note}" for note in fits[recommended].warnings)
    )
    return BinWidths(table, fits, agreement, recommended)
