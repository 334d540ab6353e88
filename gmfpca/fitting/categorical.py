"""Fits and draws of unordered classes, each modelled against the rest.

Every cell then counts once for each class. With probabilities p, the binary outcomes hold the
information ``sum(dp**2 / (p * (1 - p)))`` where the cell holds ``sum(dp**2 / p)``. So each class's
likelihood takes the weight ``1 - p``, averaged over its cells by their information.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gmfpca.data.curves import Curves
from gmfpca.fitting.bouts import loans_for
from gmfpca.fitting.checks import spread_rows
from gmfpca.fitting.global_step import fit_scores
from gmfpca.fitting.labelling import label
from gmfpca.fitting.specification import Start
from gmfpca.fitting.steps import binned_start
from gmfpca.fitting.study import CheckedStudy, weights_of
from gmfpca.numerics.workers import Workers
from gmfpca.results.categorical import CategoricalFit, class_codes, normalised
from gmfpca.results.fit import Fit


def class_start(study: CheckedStudy, workers: Workers) -> Start:
    """Run steps 1 to 3, and find the class's inflation from a fit of it alone.

    In the joint fit its residuals share their noise with the other classes', and cannot show it.
    """
    start = binned_start(study.data, study.specification, workers)
    alone = label(study, fit_scores([start], [study.specification], workers)[0])
    rows = spread_rows(alone)
    share, seen = alone.fitted(rows), ~np.isnan(study.curves.values[rows])
    information = weights_of(alone)[rows, None] * seen * share * (1 - share)
    overlap = 1 / float(np.average(1 - share, weights=information))
    outcome = replace(start.outcome, inflation=alone.inflation * overlap, overlap=overlap)
    # The classes' own components are largely the same ones, and the work grows with their cube.
    levels = zip(start.kept, study.specification.selection.open_levels, strict=False)
    kept = [own.leading(1, 1.0) if is_open else own for own, is_open in levels]
    return replace(start, outcome=outcome, kept=kept)


def fit_classes(curves: Curves, fit_parts: Callable[..., dict[str, Fit]]) -> CategoricalFit:
    """Split the curves, and give the parts with the way to start each to ``fit_parts``."""
    parts, classes = CategoricalFit.split(curves)[0], tuple(class_codes(curves))
    if len(parts) == 1:
        ((name, fit),) = fit_parts(parts).items()
        levels = {
            k: replace(lv, norms=np.ones(len(lv.eigenvalues))) for k, lv in fit.levels.items()
        }
        return CategoricalFit(
            outcomes={name: replace(fit, levels=levels)}, curves=curves, classes=classes
        )

    def rank(name: str) -> tuple[int, int]:  # an order that no label enters
        cells = parts[name].values == 1
        return -int(cells.sum()), int(cells.argmax())

    found = fit_parts({name: parts[name] for name in sorted(parts, key=rank)}, start=class_start)
    return CategoricalFit(
        outcomes={name: found[name] for name in parts}, curves=curves, classes=classes
    )


def draw_classes(
    fit: CategoricalFit, rates: list[np.ndarray], values: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw the missing cells of some curves, given each outcome's rates.

    In bouts a cell keeps its donor's class unless that is rarer for it than for the donor, and
    then goes to the classes that are commoner. A whole bout moves alike.
    """
    shares, missing, codes = normalised(np.stack(rates, axis=-1)), np.isnan(values), fit.codes
    if all(
        own.inflation == own.diagnostics["joint"].get("overlap", 1) for own in fit.outcomes.values()
    ):
        return codes[_chosen(shares[missing], rng.random(missing.sum()))]
    classes, drawn = np.argmax(values[..., None] == codes, axis=-1), np.zeros(values.shape, int)
    commonest = shares[..., shares.sum(axis=(0, 1)).argmax()]
    for own, lent, filled in loans_for(commonest, ~missing, missing, rng):
        given, asked, borrowed = shares[lent], shares[own], classes[lent]
        bout = np.cumsum(np.diff(borrowed, prepend=-1) != 0).reshape(borrowed.shape)
        stay, where = rng.random((2, bout.max() + 1))[:, bout]
        stays = (
            stay
            < np.take_along_axis(asked / np.maximum(given, 1e-300), borrowed[..., None], -1)[..., 0]
        )
        new = np.where(stays, borrowed, _chosen(np.maximum(asked - given, 0), where))
        drawn[own] = np.where(filled, new, drawn[own])
    return codes[drawn[missing]]


def _chosen(weights: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Pick from the last axis, in proportion to the weights."""
    ends = weights.cumsum(axis=-1)
    return np.sum(ends[..., :-1] <= uniform[..., None] * ends[..., -1:], axis=-1)
