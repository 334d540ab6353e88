"""Draws of cells around their expected values, with the bouts put back.

The inflation says how much totals vary, but not how cells do. So a curve borrows a stretch of
observed cells from a donor whose rate there is nearly its own, and the small difference in rate is
made up. Both rates come from one posterior draw; under it a donor's cells are a true replicate.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from gmfpca.numerics.observations import Observations
from gmfpca.scores.model import Block, Outcome
from gmfpca.scores.sites import Solved

_STRETCHES = 12  # two hours of a day, which outlast most bouts
_NEIGHBOURS = 10  # the donors nearest in rate, one of which is drawn
_FEWEST_DONORS = 20  # with fewer at the same place on the grid, they come from any place
_RANDOM_STRETCHES = 2000  # looked at for those
_CHOOSY_ROUNDS = 3  # a donor can have gaps too; after these rounds, any observed stretch serves
_MOST_ROUNDS = 20  # the donors nearest in rate may all lack the same cell


def borrows(outcome: Outcome) -> bool:
    """Tell whether cells must be borrowed, since the family alone does not say how they vary."""
    return outcome.inflation != 1 or outcome.family.free_scale


def rates_of(block: Block, solved: Solved, rng: np.random.Generator) -> list[np.ndarray]:
    """Return curves x points for each outcome: its rates in one draw from the posterior."""
    model, drawn = solved.posterior.model, solved.predictor + solved.posterior.draw(rng)
    return [
        own.law.inverse_link(data.plus_offset(drawn[:, at] @ own.smoother.design.T))
        for data, own, at in zip(block, model.outcomes, model.splines, strict=True)
    ]


def drawn_rates(data: Observations, solved: Solved, rng: np.random.Generator) -> np.ndarray:
    """Return `rates_of` a model of one outcome."""
    return rates_of((data,), solved, rng)[0]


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


Loan = tuple[tuple, tuple, np.ndarray]  # some cells, those lent to them, and which are filled


def loans_for(
    rate: np.ndarray, seen: np.ndarray, wanted: np.ndarray, rng: np.random.Generator
) -> Iterator[Loan]:
    """Find stretches of donors until every ``wanted`` cell has an observed one."""
    left, n_points = wanted.copy(), seen.shape[1]
    for points in np.array_split(np.arange(n_points), min(_STRETCHES, n_points)):
        for attempt in range(_MOST_ROUNDS):
            rows = np.flatnonzero(left[:, points].any(axis=1))
            if not len(rows):
                break
            curves, places = _donors(seen, points, attempt < _CHOOSY_ROUNDS, rng)
            own = np.ix_(rows, points)
            offered = rate[curves, places].mean(axis=1)
            chosen = _matched(rate[own].mean(axis=1), offered, rows, curves[:, 0], rng)
            lent = curves[chosen], places[chosen]
            filled = left[own] & seen[lent]
            yield own, lent, filled
            left[own] &= ~filled
    yield from _single_cells(left, seen, rng)


def _single_cells(wanted: np.ndarray, seen: np.ndarray, rng: np.random.Generator) -> Iterator[Loan]:
    """Lend each wanted cell any observed one."""
    cells = np.flatnonzero(wanted)[:, None]
    if len(cells):
        drawn = rng.choice(np.flatnonzero(seen), cells.shape)
        own, lent = (np.divmod(at, seen.shape[1]) for at in (cells, drawn))
        yield own, lent, np.ones(cells.shape, bool)


def _following(
    loans: Iterable[Loan], seen: np.ndarray, wanted: np.ndarray, rng: np.random.Generator
) -> Iterator[Loan]:
    """Take another outcome's donors; a cell that its donor lacks borrows any observed one."""
    left = wanted.copy()
    for own, lent, filled in loans:
        filled = filled & left[own] & seen[lent]
        yield own, lent, filled
        left[own] &= ~filled
    yield from _single_cells(left, seen, rng)


def draw_cells(
    outcome: Outcome,
    rate: np.ndarray,
    y: np.ndarray,
    size: np.ndarray,
    wanted: np.ndarray,
    rng: np.random.Generator,
    loans: Iterable[Loan] | None = None,
) -> np.ndarray:
    """Draw the ``wanted`` cells, given every cell's rate; all four are curves x points.

    Outcomes that are parts of one value share their ``loans``, and so their bouts.
    """
    family, seen, drawn = outcome.family, y == y, np.zeros(y.shape)
    if not borrows(outcome):
        return family.draw(rng, rate[wanted], size[wanted], outcome.dispersion)
    found = (
        loans_for(rate, seen, wanted, rng)
        if loans is None
        else _following(loans, seen, wanted, rng)
    )
    for own, lent, filled in found:
        count = np.maximum(filled.sum(axis=1, keepdims=True), 1)
        given, asked = (np.sum(rate[at] * filled, 1, keepdims=True) / count for at in (lent, own))
        if outcome.offset_varies:  # the rate is then too rough for its mean to stand for it
            given, asked = rate[lent], rate[own]
        with np.errstate(divide="ignore", invalid="ignore"):  # where nothing is filled
            shares = family.moved(rng, y[lent] / size[lent], given, asked, outcome.dispersion)
        drawn[own] = np.where(filled, size[own] * shares, drawn[own])
    values = drawn[wanted]
    return np.floor(values + rng.random(len(values))) if family.discrete else values
