"""The change of variables that every engine samples in, under which z is near standard normal.

Scores are in units of their SD at fixed eigenvalues, the *anchor*. The approximate posterior there
is a product of normal conditionals: each group's scores, given those of the levels above it. So

    scores = (centre - gain @ given) * shrink**2 + (root @ z) * shrink,
    shrink**-2 = 1 + share * (anchor / eigenvalue - 1),

where ``share`` is the prior's part of a score's precision. For a single normal score that is exact
at any eigenvalue: centred where the data decide, and non-centred where the prior does. The levels
below answer every change above them, so a shift between levels costs nothing. So do a level's
leading components for its weaker ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gmfpca.numerics.solver import Conditional
from gmfpca.sampling.layout import Layout
from gmfpca.scores.posterior import Posterior, product, transposed
from gmfpca.scores.sites import Solved

_PANEL, _MOST_PANELS = 4, 5  # a block's scores come in panels of a multiple of that many


class Stage(NamedTuple):
    """Blocks of scores that are independent, given some of earlier stages."""

    own: np.ndarray  # blocks x size: their places
    given: np.ndarray  # blocks x width
    gain: np.ndarray  # blocks x size x width
    root: np.ndarray  # blocks x size x size, upper triangular


def _conditionals(posterior: Posterior, layout: Layout) -> list[Conditional]:
    """Let the single curves follow the levels that the solver holds."""
    design, (*upper, own) = layout.design, layout.numbers
    given, coupling = [own[:, :0]], [posterior.scale[:, :, :0]]
    for level, numbers in enumerate(upper):
        pulls = [
            product(posterior.own_pull, f)
            for f in posterior.model.by_term(level).transpose(1, 2, 0)
        ]
        given.append(design.groupings[level].spread(numbers))
        coupling.append(np.einsum("tcab,ct->cab", pulls, design.terms[level]))
    last = Conditional(own, np.hstack(given), posterior.scale, np.concatenate(coupling, axis=2))
    return [part for part in (*posterior.upper.conditionals(upper), last) if part.own.size]


def _panels(block: Conditional) -> Iterator[Conditional]:
    """Split a conditional into those of a few scores each, given the scores after them."""
    own, given, scale, coupling = block
    factor, size = transposed(np.linalg.inv(scale)), own.shape[1]
    step = _PANEL * -(-size // (_PANEL * _MOST_PANELS))
    for start in reversed(range(0, size, step)):
        at, after = slice(start, start + step), slice(start + step, size)
        pulls = np.concatenate([coupling[:, at], factor[:, at, after]], axis=2)
        yield Conditional(own[:, at], np.hstack([given, own[:, after]]), scale[:, at, at], pulls)


@dataclass(frozen=True)
class Whitening:
    """The constants of the change of variables; vectors have an entry for each score."""

    layout: Layout
    anchor: np.ndarray  # components
    stages: list[Stage]
    order: np.ndarray  # of the places, in which each block of a stage and each curve stand together
    mean: np.ndarray
    centre: np.ndarray
    share: np.ndarray

    @classmethod
    def of(cls, solved: Solved, counts: list[int], anchor: np.ndarray) -> "Whitening":
        """Read them off the approximate posterior at the anchor."""
        layout, stages = Layout(solved.posterior.design, solved.posterior.sizes, counts), []
        mean = np.concatenate([own.ravel() for own in solved.scores])
        centre, share = np.empty((2, len(mean)))
        blocks = _conditionals(solved.posterior, layout)
        for own, given, scale, coupling in (panel for block in blocks for panel in _panels(block)):
            stages.append(Stage(own, given, transposed(scale) @ coupling, transposed(scale)))
            centre[own] = mean[own] + _each(stages[-1].gain, mean[given])
            # Given the rest of its block, so that no eigenvalue moves what the data hold fast.
            share[own] = np.minimum(1 / np.sum(np.linalg.inv(scale) ** 2, axis=2), 1)
        order = np.concatenate([block.own.ravel() for block in blocks])
        return cls(layout, anchor, stages, order, mean, centre, share)

    @property
    def sd(self) -> np.ndarray:
        """Each score's unit."""
        return self.layout.by_score(np.sqrt(self.anchor))

    def scores(self, eigenvalues: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the scores that z stands for."""
        shrink = (1 + self.share * (self.layout.by_score(self.anchor / eigenvalues) - 1)) ** -0.5
        scores = np.empty(len(z))
        for own, given, gain, root in self.stages:
            middle = self.centre[own] - _each(gain, scores[given])
            scores[own] = (middle * shrink[own] + _each(root, z[own])) * shrink[own]
        return scores


def _each(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("bij,bj->bi", matrices, vectors)
