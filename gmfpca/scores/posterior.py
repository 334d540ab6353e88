"""Each subject's Gaussian variational posterior, given the global model."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gmfpca.numerics.arrow import Arrow, counted_once, triangle_places
from gmfpca.numerics.forms import CellSums
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.observations import Observations
from gmfpca.scores.cells import Expected, expect, load_cells
from gmfpca.scores.model import GlobalModel

_LONGEST_STEP = 3.0  # on the link scale; a full Newton step overshoots for large counts
_SLOWER, _FASTER = 0.4, 1.5  # a failed step costs a pass, so the pace recovers more gently
_SURGE = 10.0  # the factor by which a precision may grow in a step
ROUGH_GAIN, _STEPS_A_ROUND = 0.3, 40  # in a round, as the model is about to change anyway
_FINAL_GAIN, _FINAL_STEPS = 1e-4, 300  # leaves a mean within about 0.01 of its SD
_NEAR_SITE = 0.5  # new sites that move a predictor's variance by less need no check
_NUDGE = 0.02  # on the link scale, for a difference that single precision resolves
_SLOWEST_PACE = 2.0**-8  # a step that fails even at this pace fails by rounding


@dataclass(frozen=True)
class Posterior:
    """What a block keeps between rounds. The covariances follow from the sites and the model."""

    mean: np.ndarray  # curves x components
    site: np.ndarray  # curves x pairs: the likelihood's band of precision
    pace: np.ndarray  # subjects: the share of a full step that last worked
    inflation: float  # under which the sites were found


def factor(site: np.ndarray, groups: Groups, model: GlobalModel) -> Arrow:
    """Factor the posterior precision that the sites imply."""
    return Arrow.factor(model.hessians(site), model.variances, model.n_top, groups)


def coupling(site: np.ndarray, arrow: Arrow, model: GlobalModel) -> np.ndarray:
    """Return curves x splines x components: how the whitened scores move each curve's B'r."""
    return model.banded.multiply(site, arrow.spline_roots(model.loadings))


def _diagonal(covariance: np.ndarray, model: GlobalModel) -> np.ndarray:
    return covariance[:, triangle_places(len(model.variances)).diagonal()]


@dataclass(frozen=True)
class Evaluated:
    """A block's posterior with everything that one pass over its cells tells about it."""

    model: GlobalModel
    posterior: Posterior
    arrow: Arrow
    covariance: np.ndarray  # curves x triangle
    spread: np.ndarray  # curves x splines: the variances of their coefficients
    cells: Expected
    bound: np.ndarray  # subjects: the evidence lower bound, up to a constant

    @cached_property
    def once(self) -> np.ndarray:
        """Weights that count a subject's scores once in a sum over curves."""
        return counted_once(self.arrow.groups, self.model.n_top, len(self.model.variances))

    @cached_property
    def counted(self) -> np.ndarray:
        """Those times the subjects' survey weights, for sums over subjects."""
        return self.arrow.groups.weighed(self.once)

    def score_gradient(self) -> np.ndarray:
        """Return each curve's part of the bound's gradient in the scores' means."""
        prior = self.posterior.mean * self.once / self.model.variances
        return self.cells.gradient @ self.model.loadings.T - prior

    def variance(self) -> np.ndarray:
        """Return the scores' variances, curves x components."""
        return _diagonal(self.covariance, self.model)

    @cached_property
    def residuals(self) -> np.ndarray:
        """B'r for each curve, as it would be once the scores had fully converged."""
        remaining = self.arrow.solve(self.score_gradient()) @ self.model.loadings
        answer = self.model.banded.multiply(self.posterior.site, remaining[:, :, None])
        return self.cells.gradient - answer[:, :, 0]

    @cached_property
    def coupling(self) -> np.ndarray:
        """The block's `coupling`."""
        return coupling(self.posterior.site, self.arrow, self.model)

    def _site_is_near(self) -> np.ndarray:
        """Tell the subjects whose predictors' variances would change little with new sites."""
        groups, banded = self.arrow.groups, self.model.banded
        change = (self.cells.band - self.posterior.site)[:, banded.first == banded.second]
        reach = np.sum(np.abs(change) * self.spread, axis=1) * (1 + self.spread.max(axis=1))
        return (groups.sum(~(reach < _NEAR_SITE)) == 0) & (self.posterior.pace == 1)

    def glide(self, enough: float) -> np.ndarray:
        """Step the means that are near their answer without a new pass; return the other subjects.

        Their gradients follow by the sites, and their sites by `onward`.
        """
        groups, model, gradient = self.arrow.groups, self.model, self.score_gradient()
        step = self.arrow.solve(gradient)
        near = self._site_is_near() & (groups.sum(np.sum(step * gradient, axis=1)) < 2 * enough)
        step *= near[groups.codes, None]
        self.posterior.mean[:] += step
        moved = (step @ model.loadings)[:, :, None]
        self.cells.gradient[:] -= model.banded.multiply(self.posterior.site, moved)[:, :, 0]
        return np.flatnonzero(~near)

    def onward(self) -> Posterior:
        """Return the posterior for the next round, with the sites that are safe to update."""
        near, site = self._site_is_near()[self.arrow.groups.codes], self.posterior.site
        # A full step can overshoot by half the predictor's variance, and then swing for ever.
        share = (near / (1 + self.spread.max(axis=1) / 2)).astype(site.dtype)[:, None]
        return replace(self.posterior, site=site + share * (self.cells.band - site))

    def _arrays(self) -> tuple[np.ndarray, ...]:
        return (
            self.posterior.mean,
            self.posterior.site,
            self.arrow.root,
            self.covariance,
            self.spread,
            *self.cells,
        )


class BlockSolver:
    """Natural-gradient ascent of the bound, subject by subject, halving steps that lower it."""

    def __init__(self, block: Observations, model: GlobalModel) -> None:
        self.block, self.model = block, model
        self.cells = load_cells(block, model, model.banded.real)

    def _expect(self, rows: np.ndarray | slice, mean: np.ndarray, bands: np.ndarray) -> Expected:
        model = self.model
        coefficients = self.block.design[rows] @ model.fixed + mean @ model.loadings
        return expect(model.family.form, model.banded, self.cells.select(rows), coefficients, bands)

    def dispersion_derivatives(self, now: Evaluated) -> np.ndarray | None:
        """Return the block's part of what updates the family's dispersion, if it has one."""
        model, groups = self.model, self.block.groups
        if model.family.dispersion is None:
            return None
        weights = None if groups.weight is None else groups.row_weights
        cells = Expected(*map(groups.weighed, now.cells))
        # B-splines sum to one, so the projections hold the plain sums of residuals and weights.
        twice = np.where(model.banded.first == model.banded.second, 1, 2)
        weight = cells.band.sum(axis=0, dtype=float) @ twice
        softplus, logistic = cells.logistic_sums.sum(axis=0)
        whole = model.inflation * np.array(
            [cells.log_likelihood.sum(), cells.gradient.sum(), weight]
        )
        y = self.block.load(model.banded.real)[0]
        by_layer = cells.layer_sums.sum(axis=0) * model.inflation
        sums = CellSums._make((softplus, logistic, *whole, by_layer))
        found = model.family.dispersion.derivatives(y, model.dispersion, sums, weights)
        return found / model.inflation

    def third_derivatives(self, now: Evaluated) -> np.ndarray:
        """Return curves x splines: how the cells' weights under each grow with the predictor."""
        model = self.model
        raised = self.block.design @ model.fixed + now.posterior.mean @ model.loadings + _NUDGE
        bands = model.variance_bands(now.covariance)
        higher = expect(model.family.form, model.banded, self.cells, raised, bands).band
        ones = np.ones((*raised.shape, 1))
        return model.banded.multiply(higher - now.cells.band, ones)[:, :, 0] / _NUDGE

    def adopt(self, state: Posterior | None) -> Posterior:
        """Carry a posterior over to this inflation, or start from scores of zero."""
        inflation = self.model.inflation
        if state is not None:
            change = state.site.dtype.type(state.inflation / inflation)
            return replace(state, site=state.site * change, inflation=inflation)
        mean = np.zeros((len(self.block), len(self.model.variances)))
        certain = np.zeros((len(self.block), len(self.model.banded.first)))
        site = self._expect(slice(None), mean, certain).band
        return Posterior(mean, site, np.ones(len(self.block.groups)), inflation)

    def resume(
        self,
        state: Posterior | None,
        enough: float,
        max_steps: int = _STEPS_A_ROUND,
        glide: bool = False,
    ) -> tuple[Evaluated, int]:
        """Adopt a posterior, and `improve` it."""
        posterior = self.adopt(state)
        arrow = factor(posterior.site, self.block.groups, self.model)
        return self.improve(posterior, arrow, enough, max_steps, glide)

    def evaluate(
        self, posterior: Posterior, arrow: Arrow, rows: np.ndarray | slice = slice(None)
    ) -> Evaluated:
        """Pass over the cells of the subjects in ``arrow``, whose curves are ``rows``."""
        model, covariance = self.model, arrow.covariance()
        bands = model.variance_bands(covariance)
        cells = self._expect(rows, posterior.mean, bands)
        once = counted_once(arrow.groups, model.n_top, len(model.variances))
        squares = (posterior.mean**2 + _diagonal(covariance, model)) / model.variances
        divergence = (squares - 1 + np.log(model.variances)) / 2 - arrow.log_scale()
        bound = arrow.groups.sum(cells.log_likelihood - np.sum(once * divergence, axis=1))
        spread = bands[:, model.banded.first == model.banded.second]
        return Evaluated(model, posterior, arrow, covariance, spread, cells, bound)

    def improve(
        self,
        posterior: Posterior,
        arrow: Arrow,
        enough: float,
        max_steps: int = _STEPS_A_ROUND,
        glide: bool = False,
    ) -> tuple[Evaluated, int]:
        """Step each subject until its bound gains less than ``enough``; count those that do not.

        To ``glide`` saves a pass, and suits rounds that go on until nothing changes.
        """
        # Steps are written into these copies; the caller's state stays as it was.
        own = deepcopy(posterior)
        now, active = self.evaluate(own, arrow), np.arange(len(self.block.groups))
        if glide:
            active = now.glide(enough)
        for _ in range(max_steps):
            if not len(active):
                break
            trial, rows, promised = self._step(now, active)
            gain = trial.bound - now.bound[active]
            size = trial.arrow.groups.sum(np.abs(trial.cells.log_likelihood))
            rounding = 1e-5 + 4 * np.finfo(self.cells.y.dtype).eps * size
            better = gain > -rounding
            kept = better[trial.arrow.groups.codes]
            for target, source in zip(now._arrays(), trial._arrays(), strict=True):
                target[rows[kept]] = source[kept]
            now.bound[active[better]] = trial.bound[better]
            pace = own.pace[active]
            # The promised gain is known more closely than the bound, whose rounding hides it.
            promising = promised > enough
            overshot = ~better | (promising & (gain < 0))
            own.pace[active] = np.clip(
                pace * np.where(overshot, _SLOWER, _FASTER), _SLOWEST_PACE, 1
            )
            moving = promising | ~(np.abs(gain) < np.maximum(enough * pace, rounding))
            active = active[moving & (~overshot | (pace > _SLOWEST_PACE))]
        return now, len(active)

    def _step(self, now: Evaluated, active: np.ndarray) -> tuple[Evaluated, np.ndarray, np.ndarray]:
        groups, rows = self.block.groups.select(active)
        view = slice(None) if len(rows) == len(self.block) else rows
        pace = now.posterior.pace[active][groups.codes, None]
        site = now.posterior.site[view]
        target, diagonal = now.cells.band[view], self.model.banded.first == self.model.banded.second
        # A posterior too wide for the exponential asks for a huge precision; it needs only some.
        surge = np.max(
            target[:, diagonal] / (_SURGE * (site[:, diagonal] + 1)), axis=1, keepdims=True
        )
        site = site + np.minimum(pace, 1 / np.maximum(surge, 1)).astype(site.dtype) * (
            target - site
        )
        arrow = factor(site, groups, self.model)
        gradient = now.score_gradient()[view]
        step = limited(pace * arrow.solve(gradient), groups, self.model)
        moved = replace(now.posterior, mean=now.posterior.mean[view] + step, site=site)
        return self.evaluate(moved, arrow, view), rows, groups.sum(np.sum(step * gradient, 1)) / 2


def limited(step: np.ndarray, groups: Groups, model: GlobalModel) -> np.ndarray:
    """Shorten each subject's step so that no linear predictor moves too far."""
    if not model.family.binned:
        return step
    longest = np.maximum.reduceat(np.abs(step @ model.loadings).max(axis=1), groups.starts[:-1])
    return step / np.maximum(longest / _LONGEST_STEP, 1)[groups.codes, None]


def settle(
    block: Observations, posterior: Posterior | None, model: GlobalModel
) -> tuple[Evaluated, int]:
    """Solve a block's posteriors to convergence under a fixed model."""
    return BlockSolver(block, model).resume(posterior, _FINAL_GAIN, _FINAL_STEPS)
