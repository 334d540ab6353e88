"""Step 3 without resampling: each subject's influence on the coefficients, point by point.

A subject's influences at all points, carried through the smoother, are its influence on a whole
function. Nothing is assumed of how its curves covary, along the grid or between its visits.
"""

from typing import NamedTuple

import numpy as np

from gmfpca.families.record import Family
from gmfpca.inference.bands import N_PLACES, interpolated, places
from gmfpca.inference.sandwich import Equations, influences, sandwich
from gmfpca.inference.survey import SampleDesign
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.workers import Workers, add_up
from gmfpca.regression.fui.equations import pointwise_equations
from gmfpca.regression.fui.estimates import Block, Estimates
from gmfpca.regression.fui.model import Model
from gmfpca.regression.fui.smoothing import GapSmoother


class Analytic(NamedTuple):
    """The uncertainty of the raw coefficients' coordinates."""

    covariance: np.ndarray  # terms x size x size
    # The same from the pointwise models' variances: as correlated as these, and white.
    modelled: np.ndarray
    white: np.ndarray
    freedom: np.ndarray  # terms x places


def _block_sums(
    held: tuple[Block, Estimates],
    own: tuple[np.ndarray, np.ndarray],
    model: Model,
    family: Family,
    units: np.ndarray,
    design: SampleDesign | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a block's part of the influences, plain and rescaled, and of the other sums.

    ``own`` holds each point's weights on the coordinates, and its number among the places or -1.
    """
    (projection, place), scale = own, model.fixed_scale
    points = np.flatnonzero(held[1].estimable & ~held[1].constant)
    freedom = np.zeros((len(scale), N_PLACES))
    if not len(points):
        return np.zeros(()), np.zeros(()), freedom
    scores, information, inverse, indirect = pointwise_equations(*held, model, family, points)
    if not np.array_equal(units, np.arange(len(units))):
        groups, order = Groups.sorting(units)
        scores, information, indirect = (
            groups.sum(part.swapaxes(0, 1)[order]).swapaxes(0, 1)
            for part in (scores, information, indirect)
        )
    direct = scores @ inverse if design else influences(Equations(scores, information), inverse)
    moves = (direct + indirect) @ scale.T
    for k in np.flatnonzero(place[points] >= 0):
        found = sandwich(Equations(scores[k], information[k]), inverse[k], scale[:, None], design)
        freedom[:, place[points[k]]] = found.freedom[:, 0]
    projection = projection[points]
    variances = np.einsum("ca,sab,cb,s->cs", scale, inverse, scale, held[1].noise[points])
    squares = np.sum(moves**2, axis=1)
    ratio = np.divide(variances.T, squares, out=np.zeros_like(squares), where=squares > 0)
    both = [
        np.tensordot(each, projection, (0, 0)) for each in (moves, moves * ratio[:, None] ** 0.5)
    ]
    return np.array(both), projection.T * variances[:, None] @ projection, freedom


def analytic_covariance(
    model: Model,
    family: Family,
    blocks: list[tuple[Block, Estimates]],
    units: np.ndarray,
    smoother: GapSmoother,
    workers: Workers,
    design: SampleDesign | None = None,
) -> Analytic:
    """Add up the influences; ``units`` numbers what is independent, row by row."""
    fitted = np.concatenate([fit.estimable & ~fit.constant for _, fit in blocks])
    size, n_terms, known = smoother.smoother.splines.size, model.fixed.shape[1], fitted.nonzero()[0]
    if not len(known):  # the fixed terms fit every curve exactly
        nothing = np.zeros((n_terms, size, size))
        return Analytic(
            nothing, nothing, nothing, np.full((n_terms, len(places(len(fitted)))), units.max())
        )
    at, place = known[places(len(known))], np.full(len(fitted), -1)
    place[at] = np.arange(len(at))
    cuts = np.cumsum([len(fit.beta) for _, fit in blocks])[:-1]
    projection = smoother.to_splines @ smoother.smoother.to_coefficients
    own = list(zip(np.split(projection, cuts), np.split(place, cuts), strict=True))
    shared = model, family, units[model.subjects.starts[:-1]], design
    parts = workers.map(_block_sums, blocks, *shared, states=own, label="Standard errors")
    moves, white, freedom = add_up(parts)
    freedom = interpolated(freedom[:, : len(at)], at, places(len(fitted)))
    if design:
        root = design.root(moves[0].reshape(len(design.weight), -1)).reshape(-1, n_terms, size)
        covariance = root.transpose(1, 2, 0) @ root.swapaxes(0, 1)
        return Analytic(covariance, 0 * white, 0 * white, freedom)
    covariance, modelled = moves.transpose(0, 2, 3, 1) @ moves.swapaxes(1, 2)
    return Analytic(covariance, modelled, white, freedom)
