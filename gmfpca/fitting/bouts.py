"""Draws of cells around their expected values, with the bouts put back.

The inflation says how much totals vary, but not how cells do. So a curve borrows a stretch of
observed cells from a donor whose rate there is nearly its own, and the small difference in rate is
made up. Both rates come from one posterior draw; under it a donor's cells are a true replicate.
"""

import itertools

import numpy as np

from gmfpca.numerics.observations import Observations
from gmfpca.scores.model import Outcome
from gmfpca.scores.sites import Solved

_STRETCHES = 12  # two hours of a day, which outlast most bouts
_NEIGHBOURS = 10  # the donors nearest in rate, one of which is drawn
_FEWEST_DONORS = 20  # with fewer at the same place on the grid, they come from any place
_RANDOM_STRETCHES = 2000  # looked at for those
_CHOOSY_ROUNDS = 3  # a donor can have gaps too; after these rounds, any observed stretch serves


def borrows(outcome: Outcome) -> bool:
    """Tell whether cells must be borrowed, since the family alone does not say how they vary."""
    return outcome.inflation != 1 or outcome.family.free_scale


def drawn_rates(data: Observations, solved: Solved, rng: np.random.Generator) -> np.ndarray:
    """Return curves x points: the first outcome's rates in one draw from the posterior."""
    model = solved.posterior.model
    coefficients = (solved.predictor + solved.posterior.draw(rng))[:, model.splines[0]]
    predictor = data.plus_offset(coefficients @ model.outcomes[0].smoother.design.T)
    return model.outcomes[0].law.inverse_link(predictor)


def _donors(
    seen: np.ndarray, points: np.ndarray, choosy: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the curves (a column) and the points of the stretches that can be borrowed."""
    curves = np.arange(len(seen))[:, None]
    places = np.broadcast_to(points, (len(seen), len(points)))
    observed = seen[:, points].mean(axis=1)
    if not choosy or np.count_nonzero(observed > 0.5) < _FEWEST_DONORS:
        cells = rng.choice(np.flatnonzero(seen), (_RANDOM_STRETCHES, 1))
        curves, inside = np.divmod(cells, seen.shape[1])
        places = (inside - rng.choice(points, inside.shape) + points) % seen.shape[1]
        observed = seen[curves, places].mean(axis=1)
    best = observed >= (np.sort(observed)[-_FEWEST_DONORS] if choosy else 0)
    return curves[best], places[best]


def _matched(
    own: np.ndarray,
    offered: np.ndarray,
    rows: np.ndarray,
    curves: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Choose for each row a donor near its rate, and if possible not the row itself."""
    order = np.argsort(offered)
    first = np.searchsorted(offered[order], own) - _NEIGHBOURS // 2
    near = order[np.clip(first, 0, len(order) - _NEIGHBOURS)[:, None] + np.arange(_NEIGHBOURS)]
    lot = rng.random(near.shape) + (curves[near] == rows[:, None])
    return near[np.arange(len(rows)), lot.argmin(axis=1)]


def draw_cells(
    outcome: Outcome,
    rate: np.ndarray,
    y: np.ndarray,
    size: np.ndarray,
    wanted: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the ``wanted`` cells, given every cell's rate; all four are curves x points."""
    family, seen = outcome.family, y == y
    if not borrows(outcome):
        return family.draw(rng, rate[wanted], size[wanted], outcome.dispersion)
    drawn, left, n_points = np.zeros(y.shape), wanted.copy(), y.shape[1]
    for points in np.array_split(np.arange(n_points), min(_STRETCHES, n_points)):
        for attempt in itertools.count():
            rows = np.flatnonzero(left[:, points].any(axis=1))
            if not len(rows):
                break
            curves, places = _donors(seen, points, attempt < _CHOOSY_ROUNDS, rng)
            own = np.ix_(rows, points)
            offered = rate[curves, places].mean(axis=1)
            chosen = _matched(rate[own].mean(axis=1), offered, rows, curves[:, 0], rng)
            lent = curves[chosen], places[chosen]
            filled = left[own] & seen[lent]
            count = np.maximum(filled.sum(axis=1, keepdims=True), 1)
            given, asked = (
                np.sum(rate[at] * filled, 1, keepdims=True) / count for at in (lent, own)
            )
            if outcome.offset_varies:  # the rate is then too rough for its mean to stand for it
                given, asked = rate[lent], rate[own]
            with np.errstate(divide="ignore", invalid="ignore"):  # where nothing is filled
                shares = family.moved(rng, y[lent] / size[lent], given, asked, outcome.dispersion)
            values = size[own] * shares
            drawn[own] = np.where(filled, values, drawn[own])
            left[own] &= ~filled
    values = drawn[wanted]
    return np.floor(values + rng.random(len(values))) if family.discrete else values
