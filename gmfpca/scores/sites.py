"""Each curve's site: the quadratic that stands for its expected log likelihood in spline space.

A site is taken at a normal distribution of the curve's linear predictor. The evidence lower bound
is at its maximum when each of those is the posterior that all the sites give.
"""

from copy import copy
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from gmfpca.numerics.forms import EXPONENTIAL, NORMAL, CellSums
from gmfpca.numerics.observations import Observations
from gmfpca.scores.cells import Cells, Expected, expect, load_cells
from gmfpca.scores.model import Block, GlobalModel, Outcome
from gmfpca.scores.posterior import Posterior


class Accuracy(NamedTuple):
    """When a cluster's sites are near enough."""

    mismatch: float  # of log likelihood, for each curve
    most_steps: int
    drift: float = 0.0  # the relative change of their precision that needs no new factors


ROUGH = Accuracy(0.05, 30, 0.03)  # while the model is about to change anyway
RESTARTED = Accuracy(0.004, 30)  # for new curves under a model that is near its end
FINE = Accuracy(1e-6, 300)  # leaves a mean within about 0.002 of its SD
_SLOWER, _FASTER = 0.5, 1.5  # a curve's pace, after it has swung back or has not
_NUDGE = 0.02  # on the link scale, for a difference that single precision resolves
_WIDENING = 4.0  # of a variance in one step, since the exponential magnifies it


@dataclass(frozen=True)
class Sites:
    """What a block keeps between rounds. It is free of the loadings, which may change at will."""

    at: np.ndarray  # curves x splines: the mean at which each was taken
    variance: np.ndarray  # curves x pairs: and the band of the covariance
    gradient: np.ndarray  # curves x splines: B'r
    band: np.ndarray  # curves x pairs: B'WB
    inflation: np.ndarray  # outcomes: that under which they were taken

    def under(self, model: GlobalModel) -> "Sites":
        """Return a copy, at a model's inflation."""
        new = Sites(*(getattr(self, field.name).copy() for field in fields(self)))
        for k, outcome in enumerate(model.outcomes):
            change, new.inflation[k] = self.inflation[k] / outcome.inflation, outcome.inflation
            new.gradient[:, model.splines[k]] *= change
            new.band[:, model.pairs[k]] *= change
        return new


class Solved(NamedTuple):
    """The posterior that some sites give."""

    posterior: Posterior
    predictor: np.ndarray  # curves x splines: its mean
    scores: list[np.ndarray]  # for each level: groups x components, standardised
    residuals: np.ndarray  # curves x splines: the sites' gradients there

    def by_curve(self, counts: list[int]) -> np.ndarray:
        """Return curves x scores: so many of the leading ones at each level."""
        levels = zip(self.posterior.design.groupings, self.scores, counts, strict=True)
        return np.hstack([groups.spread(own[:, :count]) for groups, own, count in levels])


def solve(
    data: Observations,
    sites: Sites,
    model: GlobalModel,
    rows: np.ndarray | slice = slice(None),
    posterior: Posterior | None = None,
) -> Solved:
    """Solve for some whole clusters, which are those ``rows`` of the sites.

    A ``posterior`` that is given stands for the sites' own precision.
    """
    posterior = posterior or Posterior(data.levels, model, sites.band[rows])
    fixed = data.design @ model.fixed

    def gradient(at: np.ndarray) -> np.ndarray:
        away = (at - sites.at[rows])[:, None]
        return sites.gradient[rows][:, None] - model.banded.times(posterior.bands, away)

    random, scores = posterior.solve(gradient(fixed))
    predictor = fixed + random[:, 0]
    return Solved(posterior, predictor, [own[:, :, 0] for own in scores], gradient(predictor)[:, 0])


class SiteSolver:
    """Moves a block's sites to the posterior that they give, again and again."""

    def __init__(
        self,
        block: Block,
        model: GlobalModel,
        sites: Sites | None = None,
        usual_variance: np.ndarray | float = 0.0,
    ) -> None:
        """Go on from ``sites``, or start with the band of the ``usual_variance`` for all."""
        self.block, self.model, self.unsettled = block, model, 0
        pairs = zip(block, model.outcomes, strict=True)
        self._cells: list[Cells] = [load_cells(data, own, own.banded.real) for data, own in pairs]
        self._expected: list[Expected] = []
        self.sites = self._blank() if sites is None else sites.under(model)
        if sites is None:
            self.sites.variance[:] = usual_variance
            self._start()

    def _blank(self) -> Sites:
        model, n_curves = self.model, len(self.block[0])
        real = np.result_type(*(own.banded.real for own in model.outcomes))
        shapes = [(n_curves, model.banded.size), (n_curves, len(model.banded.first))] * 2
        inflation = np.array([own.inflation for own in model.outcomes], float)
        return Sites(*(np.zeros(shape, real) for shape in shapes), inflation)  # type: ignore

    def _start(self) -> None:
        """Take the first sites near each curve's own cells, as a GLM starts from its data."""
        model, sites = self.model, self.sites
        sites.at[:] = self.block[0].design @ model.fixed
        self._take(slice(None))
        excess = sites.gradient / (model.banded.row_sums(sites.band) + 1)
        for outcome, own in zip(model.outcomes, model.splines, strict=True):
            if outcome.family.form == EXPONENTIAL:
                sites.at[:, own] += np.log1p(np.maximum(excess[:, own], 1e-6 - 1))
            elif outcome.family.form != NORMAL:
                sites.at[:, own] += np.arcsinh(excess[:, own])
        self._take(slice(None))

    def _take(self, rows: np.ndarray | slice) -> None:
        """Pass over some curves' cells."""
        model, sites, found = self.model, self.sites, []
        for k, (outcome, cells) in enumerate(zip(model.outcomes, self._cells, strict=True)):
            splines, pairs = (rows, model.splines[k]), (rows, model.pairs[k])
            moments = sites.at[splines], sites.variance[pairs] * outcome.banded.twice
            found.append(expect(outcome.family.form, outcome.banded, cells.select(rows), *moments))
            sites.gradient[splines], sites.band[pairs] = found[-1].gradient, found[-1].band
        if isinstance(rows, slice):
            self._expected = found
            return
        for whole, part in zip(self._expected, found, strict=True):
            for target, source in zip(whole, part, strict=True):
                target[rows] = source

    def settle(self, accuracy: Accuracy) -> Solved:
        """Step each cluster until its sites agree with its posterior, and return that."""
        model, sites, data = self.model, self.sites, self.block[0]
        rows: np.ndarray | slice = slice(None)
        # The normal form's sites are exact wherever they are taken.
        bent = np.concatenate([[own.family.binned] * own.banded.size for own in model.outcomes])
        pace, last = np.ones((len(data), 1)), np.zeros(sites.at.shape)
        for step in range(accuracy.most_steps):  # noqa: B007
            solved = solve(data, sites, model, rows)
            variance, bands = solved.posterior.variance(), solved.posterior.bands
            weights, spread = (
                model.banded.row_sums(bands) * bent,
                variance[:, model.banded.diagonal],
            )
            move, widening = solved.predictor - sites.at[rows], variance - sites.variance[rows]
            wider = widening[:, model.banded.diagonal]
            # What the quadratic misses of the cells' gradient, as a log likelihood.
            size = np.minimum(np.abs(move), 20)
            mismatch = np.sum(weights * (np.expm1(size) - size + np.abs(wider) / 2) ** 2, 1) / 2

            # Newton's step overshoots an exponential by about the exponential of the right one.
            longest = np.max(np.abs(move) * (weights > 0), axis=1, keepdims=True) + 1e-9
            move *= np.where(bent, np.arcsinh(longest) / longest, 1)
            swung = np.sum(weights * last * (move + last / 2), axis=1, keepdims=True) < 0
            pace, last = np.minimum(pace * np.where(swung, _SLOWER, _FASTER), 1), move
            # A wider predictor has larger weights, which narrow it by about half its variance.
            feedback = np.sum(weights * spread**2, 1) / np.maximum(
                np.sum(weights * spread, 1), 1e-30
            )
            damping = np.maximum(1 + feedback / 2, np.max(wider * (weights > 0), 1) / _WIDENING)
            sites.at[rows] += np.where(bent, pace, 1) * move
            sites.variance[rows] += pace / damping[:, None] * widening
            self._take(rows)

            active = np.flatnonzero(~(data.groups.sum(mismatch - accuracy.mismatch) < 0))
            if not len(active):
                break
            if len(active) < len(data.groups):
                kept = data.groups.select(active)[1]
                rows, pace, last = np.arange(len(sites.at))[rows][kept], pace[kept], last[kept]
                data = data.clusters(active)
        self.unsettled = len(active)
        # After a first step that was short, the precision is still as good as it need be.
        is_alike = not step and np.abs(sites.band - bands).sum() < accuracy.drift * bands.sum()
        return solve(self.block[0], sites, model, posterior=solved.posterior if is_alike else None)

    def third_derivatives(self) -> np.ndarray:
        """Return curves x splines: how the weights under each grow with the predictor."""
        raised = copy(self)
        raised.sites = self.sites.under(self.model)
        raised.sites.at[:] += _NUDGE
        raised._take(slice(None))
        return self.model.banded.row_sums(raised.sites.band - self.sites.band) / _NUDGE

    def dispersion_derivatives(self) -> tuple[np.ndarray | None, ...]:
        """Return the block's part of what updates each outcome's dispersion, if it has one."""
        return tuple(map(_dispersion_derivatives, self.block, self.model.outcomes, self._expected))


def _dispersion_derivatives(
    data: Observations, outcome: Outcome, cells: Expected
) -> np.ndarray | None:
    if outcome.family.dispersion is None:
        return None
    weights = None if data.groups.weight is None else data.groups.row_weights
    cells = Expected(*map(data.groups.weighed, cells))
    # B-splines sum to one, so the projections hold the plain sums of residuals and weights.
    weight = cells.band.sum(axis=0, dtype=float) @ outcome.banded.twice
    softplus, logistic = cells.logistic_sums.sum(axis=0)
    whole = outcome.inflation * np.array([cells.log_likelihood.sum(), cells.gradient.sum(), weight])
    by_layer = cells.layer_sums.sum(axis=0) * outcome.inflation
    sums = CellSums._make((softplus, logistic, *whole, by_layer))
    y = data.load(outcome.banded.real)[0]
    return outcome.family.dispersion.derivatives(y, outcome.dispersion, sums, weights) / (
        outcome.inflation
    )


def settle(block: Block, model: GlobalModel, accuracy: Accuracy = FINE) -> Solved:
    """Return a block's posterior under a model that stays fixed."""
    return SiteSolver(block, model).settle(accuracy)
