"""Step 3 without resampling: each subject's influence on the coefficients, point by point.

A subject's influences at all points, carried through the smoother, are its influence on a whole
function. Nothing is assumed of how its curves covary, along the grid or between its visits.
"""

from typing import NamedTuple

import numpy as np

from gmfpca.families.record import Family
from gmfpca.inference.bands import N_PLACES, along_grid, places
from gmfpca.inference.sandwich import Equations, influences, sandwich
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.workers import Workers, add_up
from gmfpca.regression.fui.equations import pointwise_equations
from gmfpca.regression.fui.estimates import Block, Estimates
from gmfpca.regression.fui.model import Model
from gmfpca.regression.fui.smoothing import GapSmoother


class Analytic(NamedTuple):
    """The uncertainty of the raw coefficients' coordinates."""

    covariance: np.ndarray  # terms x size x size
    # The same if the pointwise models held and their errors were independent: the least credible.
    floor: np.ndarray
    freedom: np.ndarray  # terms x places


def _block_sums(
    held: tuple[Block, Estimates],
    own: tuple[np.ndarray, np.ndarray],
    model: Model,
    family: Family,
    units: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a block's part of the units' influences and of the floor, and its places' freedom.

    ``own`` holds each point's weights on the coordinates, and its number among the places or -1.
    """
    (projection, place), scale = own, model.fixed_scale
    points = np.flatnonzero(held[1].estimable & ~held[1].constant)
    freedom = np.zeros((len(scale), N_PLACES))
    if not len(points):
        return np.zeros(()), np.zeros(()), freedom
    scores, information, inverse, indirect = pointwise_equations(*held, model, family, points)
    if units.max() + 1 < len(units):
        groups, order = Groups.sorting(units)
        scores, information, indirect = (
            groups.sum(part.swapaxes(0, 1)[order]).swapaxes(0, 1)
            for part in (scores, information, indirect)
        )
    moves = (influences(Equations(scores, information), inverse) + indirect) @ scale.T
    for k in np.flatnonzero(place[points] >= 0):
        found = sandwich(Equations(scores[k], information[k]), inverse[k], scale[:, None])
        freedom[:, place[points[k]]] = found.freedom[:, 0]
    projection = projection[points]
    variances = np.einsum("ca,sab,cb,s->cs", scale, inverse, scale, held[1].noise[points])
    floor = projection.T * variances[:, None] @ projection
    return np.tensordot(moves, projection, (0, 0)), floor, freedom


def analytic_covariance(
    model: Model,
    family: Family,
    blocks: list[tuple[Block, Estimates]],
    units: np.ndarray,
    smoother: GapSmoother,
    workers: Workers,
) -> Analytic:
    """Add up the influences; ``units`` numbers what is independent, row by row."""
    fitted = np.concatenate([fit.estimable & ~fit.constant for _, fit in blocks])
    size, n_terms, known = smoother.smoother.splines.size, model.fixed.shape[1], fitted.nonzero()[0]
    if not len(known):  # the fixed terms fit every curve exactly
        nothing = np.zeros((n_terms, size, size))
        return Analytic(nothing, nothing, np.full((n_terms, len(places(len(fitted)))), units.max()))
    at, place = known[places(len(known))], np.full(len(fitted), -1)
    place[at] = np.arange(len(at))
    cuts = np.cumsum([len(fit.beta) for _, fit in blocks])[:-1]
    projection = smoother.to_splines @ smoother.smoother.to_coefficients
    own = list(zip(np.split(projection, cuts), np.split(place, cuts), strict=True))
    shared = model, family, units[model.subjects.starts[:-1]]
    parts = workers.map(_block_sums, blocks, *shared, states=own, label="Standard errors")
    moves, floor, freedom = add_up(parts)
    freedom = along_grid(freedom[:, : len(at)], len(fitted), at)[:, places(len(fitted))]
    return Analytic(moves.transpose(1, 2, 0) @ moves.swapaxes(0, 1), floor, freedom)
