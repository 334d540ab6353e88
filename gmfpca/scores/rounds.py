"""The rounds of step 4.

Each passes over the data once, to bring the sites to the posterior and add up what it shows. All
that the curves share then moves to the maximum of a quadratic or Wishart likelihood with those
sums. The inflation is matched to moments instead.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from gmfpca.numerics.acceleration import Anderson
from gmfpca.numerics.workers import Workers
from gmfpca.scores.eigenvalues import Eigenvalues
from gmfpca.scores.fixed_effects import FixedEffects, FixedStep, information
from gmfpca.scores.functions import STEP_SHARE, joint_information
from gmfpca.scores.inflation import Windows, next_inflation, window_sums
from gmfpca.scores.model import Block, GlobalModel, Outcome
from gmfpca.scores.moments import LevelSums, Residuals
from gmfpca.scores.parameters import flattened, moved
from gmfpca.scores.refinement import Refinement
from gmfpca.scores.sites import RESTARTED, ROUGH, Sites, SiteSolver
from gmfpca.scores.skew import with_skew

MOST_ROUNDS = 100  # five times what rare events need
# A step is immaterial at this log likelihood for each degree of freedom: 0.02 standard errors.
# So is a tiny one on the link scale, if it is under half a standard error.
SETTLED_GAIN, _TINY_CHANGE, _SMALL_GAIN = 2e-4, 2e-3, 0.1
_PATIENCE = 15  # rounds, after which the bar for that gain has doubled
_LONGEST_STEP = 2.0  # of the fixed effects on the link scale, where Newton's can be trusted
_FAR = 0.5  # a mean or a log inflation that is off by this much misleads the covariances
_NEAR = 0.2  # the change below which rounds are regular enough to extrapolate, by at most as much
# The fixed effects' information serves until a group's covariance has changed by about a quarter.
_LONGEST_DRIFT = 0.02
_AT_THE_BOUND = 0.99
_DISPERSION_FREEDOM = 10.0  # it hardly moves the rest, so its step counts as if spread over so many
_MANY_UPDATES, _FEW_UPDATES, _MANY_COEFFICIENTS = 20, 3, 200  # each update inverts a matrix


class Sums(NamedTuple):
    """What a round needs of the data."""

    gradient: np.ndarray  # of the fixed effects
    information: np.ndarray | None  # None where the last one still serves
    joint: np.ndarray | None  # the information of all functions, given the scores
    windows: tuple[Windows | None, ...]  # for each outcome
    levels: tuple[LevelSums, ...]
    dispersions: tuple[np.ndarray | None, ...]
    variances: np.ndarray  # the bands of the curves' posterior covariances


def _pass(
    block: Block,
    sites: Sites | None,
    model: GlobalModel,
    ranks: list[int] | None,
    measured: list[bool],
    renewed: bool,
    usual_variance: np.ndarray | float,
) -> tuple[Sites, Sums]:
    """Add up a block; ``ranks`` counts the components of levels that are being refined."""
    solver, data = SiteSolver(block, model, sites, usual_variance), block[0]
    accuracy = RESTARTED if sites is None and np.any(usual_variance) else ROUGH
    solved, weights = solver.settle(accuracy), data.groups.row_weights
    residuals = Residuals(solved, weights)
    return solver.sites, Sums(
        data.design.T * weights @ solved.residuals,
        information(solved.posterior, data) if renewed else None,
        None if ranks is None else joint_information(solved, data, ranks, STEP_SHARE),
        tuple(window_sums(residuals, k) if on else None for k, on in enumerate(measured)),
        residuals.sums(within=ranks is not None),
        solver.dispersion_derivatives(),
        weights @ solver.sites.variance,
    )


@dataclass
class Rounds:
    """The changing state of step 4. It can go on with more of the data, or finer cells."""

    model: GlobalModel
    covariances: Eigenvalues | Refinement | None  # None holds them fixed
    fixed_effects: FixedEffects
    in_bouts: list[bool]  # for each outcome: whether its cells come in bouts
    measured: list[bool]  # and whether its inflation is updated
    count: int = 0
    converged: bool = False
    sites: list[Any] | None = None  # of the blocks that it last ran on
    skew: list[np.ndarray] | None = None  # from `skew_correction`
    sums: Sums = field(init=False)  # of the last round
    step: FixedStep = field(init=False)
    _information: np.ndarray = field(init=False)  # of the fixed effects
    _drift: float = 0.0  # of the model since that was found
    # New sites start from this variance. From none, all of them would err in the same way.
    _usual: np.ndarray | float = 0.0

    @property
    def ranks(self) -> list[int]:
        """Each level's number of components."""
        return self.covariances.ranks if self.covariances else list(map(len, self.model.loadings))

    @property
    def n_supported(self) -> list[int]:
        """Each level's number of components with evidence, which come first."""
        assert isinstance(self.covariances, Refinement)
        return [own.n_supported for own in self.covariances.levels]

    @property
    def is_at_bound(self) -> bool:
        """Whether an eigenvalue is held back by its bound."""
        largest = self.model.largest_eigenvalue()
        return self.covariances is not None and largest > _AT_THE_BOUND * self.covariances.ceiling

    @property
    def has_run_away(self) -> bool:
        """Whether refinement is tracing bouts amid zeros, as it can without an inflation."""
        is_plain = not self.fixed_effects.calibrate and len(self.model.outcomes) == 1
        return is_plain and isinstance(self.covariances, Refinement) and self.is_at_bound

    def run(
        self, blocks: list[Any], workers: Workers, settled_gain: float, may_grow: bool = True
    ) -> None:
        """Go on until a round changes nothing that matters."""
        anderson, refined = Anderson(), isinstance(self.covariances, Refinement)
        for count in workers.progress.track(range(1, MOST_ROUNDS + 1), "Global model"):
            if self.has_run_away:
                return
            before, ranks = self.model, self.ranks
            renewed = self.sites is None or self._drift > _LONGEST_DRIFT
            shared = before.compact(ranks), ranks if refined else None, self.measured, renewed
            self.sites, self.sums = workers.advance(_pass, blocks, self.sites, *shared, self._usual)
            self._usual = self.sums.variances / self.sums.levels[-1].n_groups
            if self.sums.information is not None:
                self._information, self._drift = self.sums.information, 0.0
            if self.skew is not None:
                pairs = zip(before.loadings, self.n_supported, strict=True)
                components = (own[:count] for own, count in pairs)
                levels = map(with_skew, self.sums.levels, self.skew, components)
                self.sums = self.sums._replace(levels=tuple(levels))
            self.model, gain = self._maximised(may_grow)
            image = flattened(self.model, self.ranks)
            change = image - flattened(before, ranks)
            distance, self.count = float(np.linalg.norm(change)), self.count + 1
            old, new = ([own.inflation for own in each.outcomes] for each in (before, self.model))
            alike = ranks == self.ranks and old == new
            fewest = min(own.n_groups for own in self.sums.levels)
            self._drift += np.sqrt(gain / fewest) if alike else np.inf
            # A component near its bar can keep the rounds astir, by far less than a standard error.
            enough = settled_gain * (1 + (count / _PATIENCE) ** 2)
            small = gain < min(enough, max(settled_gain, _SMALL_GAIN / 10)) or (
                distance < _TINY_CHANGE and gain < _SMALL_GAIN
            )
            self.converged = alike and small
            if self.converged:
                return
            if ranks == self.ranks and distance < _NEAR:
                leap = anderson.leap(image, change, np.ones(1))
                leap /= max(float(np.linalg.norm(leap)) / _NEAR, 1)
                self.model = moved(self.model, ranks, leap)
            else:
                anderson = Anderson()

    def _sampling_errors(self) -> np.ndarray:
        """Return a root of the error that the levels' components give a mean."""
        counts = enumerate(zip(self.ranks, self.sums.levels, strict=True))
        parts = (self.model.by_term(k)[:n] / np.sqrt(own.n_groups) for k, (n, own) in counts)
        return np.vstack([own.reshape(-1, own.shape[2]) for own in parts])

    def _maximised(self, may_grow: bool) -> tuple[GlobalModel, float]:
        """Return the next model, and the largest gain for a degree of freedom of any part of it."""
        old, sums, errors = self.model, self.sums, self._sampling_errors()
        updates = _MANY_UPDATES if old.fixed.size < _MANY_COEFFICIENTS else _FEW_UPDATES
        step = self.step = self.fixed_effects.step(
            old, sums.gradient, self._information, errors, updates
        )
        move = step.coefficients - old.fixed
        outcomes, gains = zip(
            *map(_next_outcome, old.outcomes, sums.dispersions, sums.windows), strict=True
        )
        new = GlobalModel(
            outcomes, old.fixed + move.clip(-_LONGEST_STEP, _LONGEST_STEP), old.loadings
        )
        gain = max(*gains, step.gain / max(step.freedom, 1))
        if self.covariances is None:
            return new, gain
        before, after = (
            np.log([own.inflation for own in each]) for each in (old.outcomes, outcomes)
        )
        if max(np.linalg.norm(move @ old.metric(1)), *np.abs(after - before)) > _FAR:
            return new, np.inf
        if isinstance(self.covariances, Eigenvalues):
            update = self.covariances.update(new, sums.levels)
        else:
            assert sums.joint is not None
            in_bouts = list(self.in_bouts & (after > 0))
            update = self.covariances.update(old, step, sums.levels, sums.joint, in_bouts, may_grow)
        new = replace(new, fixed=update.fixed, loadings=update.loadings)
        return new, max(gain, update.gain / max(update.freedom, 1))


def _next_outcome(
    outcome: Outcome, derivatives: np.ndarray | None, windows: Windows | None
) -> tuple[Outcome, float]:
    """Update the dispersion and the inflation; also return the gain from the first."""
    estimator, dispersion, gain = outcome.family.dispersion, outcome.dispersion, 0.0
    if estimator:
        dispersion, gain = estimator.update(dispersion, derivatives)
    inflation = outcome.inflation if windows is None else next_inflation(outcome, windows)
    return replace(outcome, dispersion=dispersion, inflation=inflation), gain / _DISPERSION_FREEDOM
