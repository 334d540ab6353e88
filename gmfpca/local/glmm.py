"""A bin's GLMM: its state, and one variational update of that."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from gmfpca.local import variational as kernels
from gmfpca.local.expectations import RESIDUAL, WEIGHT, expectations
from gmfpca.local.variational import COUNT, COVARIATE, GROUP_COUNT, OFFSET
from gmfpca.numerics.compiled import f32
from gmfpca.numerics.design import Design
from gmfpca.numerics.forms import Form, is_logistic
from gmfpca.numerics.tabulated import Tabulated

_LEAST_WEIGHT = 1e-12  # the kernels divide by a weight, in single precision
_SLACK = 1 + 1e-6  # of the information's diagonal, which cancels in single precision


class _Chain(NamedTuple):
    """Terms that are each nested in the next; the arrays are those of `variational`."""

    layout: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # codes, terms, groups, work
    variances: np.ndarray
    effect: np.ndarray
    spread: np.ndarray
    directions: np.ndarray
    scores: np.ndarray
    curvature: np.ndarray  # of the variances
    covariance: np.ndarray  # of the fixed effects


def _chains(levels: Design) -> list[list[tuple[int, int]]]:
    """Put each term (a level and a column), fine before coarse, into the first chain it holds."""
    chains: list[list[tuple[int, int]]] = [[]]
    for k in sorted(range(len(levels) - 1), key=lambda k: -len(levels.groupings[k])):
        own = [(k, column) for column in range(levels.terms[k].shape[1])]
        within = [chain for chain in chains if not chain or levels.contains[k, chain[-1][0]]]
        if within:
            within[0].extend(own)
        else:
            chains.append(own)
    return chains


def _estimate(form: Form, total: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the link of each total's own rate, and its standard error."""
    if isinstance(form, Tabulated):
        return form.estimate(total, size)
    others = np.maximum(size - total, 0) + 0.5 if is_logistic(form) else size
    return np.log((total + 0.5) / others), np.sqrt(1 / (total + 0.5) + is_logistic(form) / others)


class Glmm:
    """The model of one bin after another.

    `state` holds each curve's effect from each chain after the first, each curve's posterior mean,
    its SD, the fixed effects, the terms' variances and the curves' variance.
    """

    def __init__(
        self, design: np.ndarray, levels: Design, weights: np.ndarray, level: float, layers: int
    ) -> None:
        (n, n_fixed), members = design.shape, _chains(levels)
        self.design, self.level = np.ascontiguousarray(design.T, f32), level
        self.data = np.zeros((layers, 3, n), f32)  # as `expectations` takes them
        self._work = np.zeros((kernels.N_ROWS, n), f32)
        self._work[COUNT] = np.maximum(weights, _LEAST_WEIGHT)
        terms = [*(term for chain in members for term in chain), (len(levels) - 1, 0)]
        self._in_order = sorted(range(len(terms)), key=terms.__getitem__)
        whole = np.zeros((len(members) + 2) * n + n_fixed + len(terms), f32)
        self.state, self._posterior = whole[n:], whole[len(members) * n :]
        self.mean, self.sd, self.fixed, self.variances = np.split(
            self._posterior, [n, 2 * n, 2 * n + n_fixed]
        )
        *variances, self._own = np.split(self.variances, np.cumsum(list(map(len, members))))
        self._effects = whole[: len(members) * n].reshape(-1, n)
        self._spreads = np.zeros_like(self._effects)
        self._chains = [
            self._chain(levels, *each)
            for each in zip(members, variances, self._effects, self._spreads, strict=True)
        ]
        self._identity = np.eye(n_fixed)
        self.reset()

    def _chain(self, levels: Design, members: list[tuple[int, int]], *views: np.ndarray) -> _Chain:
        size, n, n_fixed = len(members), levels.n_curves, len(self.fixed)
        codes, terms = np.empty((size, n), np.uint32), np.empty((size, 2, n), f32)
        groups = np.ones((size, 4, len(levels.groupings[members[0][0]]) if size else 0))
        for place, (k, column) in enumerate(members):
            grouping = levels.groupings[k]
            codes[place], terms[place, COVARIATE] = grouping.codes, levels.terms[k][:, column]
            groups[place, GROUP_COUNT, : len(grouping)] = grouping.mean(self._work[COUNT])
        shapes = (2 * size + 2,), (size + 1, size + 1), (n_fixed + 1, n_fixed)
        rest = [*views, np.empty((size + 1, n), f32), *(np.zeros(shape) for shape in shapes)]
        return _Chain((codes, terms, groups, self._work), *rest)

    def parameters(self) -> np.ndarray:
        """Return the fixed effects and then the variances, level by level."""
        return np.append(self.fixed, self.variances[self._in_order])

    def reset(self) -> None:
        """Start cold."""
        self._effects[:], self._spreads[:], self.fixed[:] = 0, 0, 0
        self.mean[:], self.fixed[0], self.sd[:], self.variances[:] = (
            self.level,
            self.level,
            0.5,
            0.5,
        )

    def expect(self, form: Form) -> None:
        """Take the expectations that `update` needs."""
        expectations(form, self.data, self._posterior, self._work)

    def restart_misfits(self, form: Form) -> bool:
        """Start a curve from its own total where the state is far from it; tell whether any is."""
        far = np.flatnonzero(np.abs(self._work[RESIDUAL]) > np.sqrt(9 * self._work[WEIGHT] + 4))
        if len(far):
            totals, sizes, offsets = self.data[:, :, far].swapaxes(0, 1).astype(float)
            total, size = totals.sum(axis=0), sizes.sum(axis=0)
            at, spread = _estimate(form, total, size)
            self.mean[far] = at - np.sum(sizes * offsets, 0) / size
            self.sd[far] = np.minimum(self.sd[far], spread)
        return len(far) > 0

    def _spread(self) -> np.ndarray:
        return self._spreads.sum(axis=0) if len(self._spreads) > 1 else self._spreads[0]

    def _refresh(self, chain: _Chain) -> None:
        kernels.information(*chain.layout, chain.directions, chain.curvature)
        fixed = chain.covariance[:-1]
        kernels.information(*chain.layout, self.design, fixed)
        fixed += self._identity * (np.abs(fixed) * (_SLACK - 1) + kernels.FIXED_PRIOR_SD**-2)
        fixed[:] = dgesv(fixed, self._identity)[2]

    def update(self, refresh: bool) -> None:
        """Move the state. The information changes slowly, and is recomputed on ``refresh``."""
        work, own, offset = self._work, self._own, self._work[OFFSET]
        np.dot(self.fixed, self.design, out=offset)
        for other in self._chains[1:]:
            offset += other.effect
        for k, chain in enumerate(self._chains):
            layout, variances, effect, spread, directions, scores = chain[:6]
            if k:
                offset += self._effects[k - 1] - effect
            kernels.factor(*layout, variances, own, spread)
            kernels.solve(*layout, self.mean, effect)
            kernels.score_variances(*layout, self._spread(), directions, scores)
            if refresh:
                self._refresh(chain)
            kernels.step_variances(scores, chain.curvature, variances, own)
            kernels.step_fixed(self.design, chain.covariance, self.level, work, self.fixed)
            kernels.factor(*layout, variances, own, spread)
            if chain is self._chains[-1]:
                kernels.move_sds(work, own, self._spread(), self.sd)
            kernels.solve(*layout, self.mean, effect)
        kernels.move_means(work, own, effect, self.mean)
