"""The one way from subjects' estimating equations to a variance.

An estimate solves ``sum(score_i) = penalty``. With ``H_i`` minus the derivative of a subject's
score and ``M`` the inverse of the whole equation's, the subject's influence is ``M score_i``. A
subject pulls the estimate towards itself, which makes its score too small, so the score is first
multiplied by ``(I - H_i M)^(-1/2)``. That is Bell and McCaffrey's correction (CR2), and the
degrees of freedom are their form of Satterthwaite's.

In a survey both sides of the equations hold the subject's weight. The influences then stay as they
are, and are added up by sampling unit within strata, as in R's survey package.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gmfpca.inference.survey import SampleDesign

# The correction's binomial series is cut where a term moves the influences by this share.
_TOLERANCE, _MOST_TERMS = 3e-3, 40
# A count of the subjects' worth of information will do for degrees of freedom above the first
# number, where t is within 3% of the normal. Above the second, a function's places need no counts
# of their own: even if each rested on other subjects, it would have a dozen.
_ENOUGH, _AMPLE = 40, 150
# Variance that no residual shows, as that of a group of one; beyond this share there is no test.
_MOST_UNSEEN = 0.1
_CONTRASTS_A_PASS = 52  # bounds the vectors that each subject holds at once


class Equations(NamedTuple):
    """The estimating equations of some subjects, at the estimate."""

    scores: np.ndarray  # subjects x coefficients
    # Subjects x coefficients x coefficients, or a function that multiplies subjects x any x
    # coefficients, each vector by its own subject's matrix.
    information: np.ndarray | Callable[[np.ndarray], np.ndarray]
    places: np.ndarray | slice = slice(None)  # of those coefficients, if they are not all

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply vectors, each subject's own or the same for all, by the information."""
        if not callable(self.information):
            return vectors @ self.information.swapaxes(-1, -2)
        return self.information(np.broadcast_to(vectors, (len(self.scores), *vectors.shape[-2:])))


class Sandwich(NamedTuple):
    """The sampling error of an estimate."""

    influences: np.ndarray  # subjects (or a survey's units) x coefficients
    freedom: np.ndarray  # functions x places, of each contrast's variance

    @property
    def covariance(self) -> np.ndarray:
        """That of the coefficients, without the bias of any penalty."""
        return self.influences.T @ self.influences


# Runs a task on the `Equations` of each block of subjects, here or on workers, and in order.
OverBlocks = Callable[[Callable[[Equations], Any]], Iterable[Any]]


def _apply(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply ... x subjects x any x coefficients by a matrix, in one product."""
    flat = vectors.reshape(*matrix.shape[:-2], -1, vectors.shape[-1])
    return (flat @ matrix.swapaxes(-1, -2)).reshape(*vectors.shape[:-1], matrix.shape[-2])


def _correction(equations: Equations, inverse: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Return ``(I - H_i M)^(-1/2) v - v``, given ``shift = M v`` at the equations' places."""
    variances = np.abs(np.einsum("...aa->...a", inverse))[..., None, None, :]
    units = 1 / np.where(variances > 0, variances, np.inf)
    negligible, total = _TOLERANCE**2 * np.sum(shift**2 * units, axis=-1), np.zeros(())
    for power in range(1, _MOST_TERMS):
        term = equations.times(shift) * (1 - 0.5 / power)
        total, shift = total + term, _apply(inverse, term)
        if np.all(np.sum(shift**2 * units, axis=-1) <= negligible):
            break
    return total


def influences(equations: Equations, inverse: np.ndarray) -> np.ndarray:
    """Return each subject's influence on the coefficients, corrected for its leverage.

    Leading axes of the scores, the information and ``inverse`` stand for separate estimates.
    """
    columns = inverse[..., equations.places]
    own, scores = columns[..., equations.places, :], equations.scores[..., None, :]
    corrected = scores + _correction(equations, own, _apply(own, scores))
    return _apply(columns, corrected)[..., 0, :]


def _shares(shifts: np.ndarray, equations: Equations) -> np.ndarray:
    """Return each subject's part of the contrasts' variances, under the working model."""
    shifts = shifts[:, equations.places]
    return np.sum(equations.times(shifts) * shifts, axis=-1)


def _count(shares: np.ndarray) -> np.ndarray:
    """Return how many equal subjects would give each contrast's variance as precisely."""
    return shares.sum(axis=0) ** 2 / np.maximum(np.sum(shares**2, axis=0), 1e-300)


def _counts(over: OverBlocks, inverse: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    return _count(np.concatenate(list(over(partial(_shares, contrasts @ inverse)))))


def _first_pass(inverse: np.ndarray, probes: np.ndarray, plain: bool, own: Equations) -> tuple:
    moves = own.scores @ inverse[:, own.places].T if plain else influences(own, inverse)
    return moves, _shares(probes, own)


def _second_pass(
    inverse: np.ndarray, shifts: np.ndarray, totals: np.ndarray, equations: Equations
) -> tuple:
    """Return the working variances of subjects' influences on contrasts, and what links them."""
    own, shift = inverse[equations.places][:, equations.places], shifts[:, equations.places]
    weights = shift + _apply(own, _correction(equations, own, shift))
    pulls = equations.times(weights)
    variances = np.sum(pulls * (weights - _apply(own, pulls)), axis=-1)
    # Only subjects with a sizeable share are correlated enough to matter.
    heavy = variances > totals / _AMPLE
    links = np.zeros((heavy.sum(), len(inverse)))
    links[:, equations.places] = pulls[heavy]
    return _shares(shifts, equations), variances, np.nonzero(heavy)[1], links


def _satterthwaite(over: OverBlocks, inverse: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    shifts = contrasts @ inverse
    parts = over(partial(_second_pass, inverse, shifts, np.sum(shifts * contrasts, axis=1)))
    shares, variances, owner, links = map(np.concatenate, zip(*parts, strict=True))
    squares, seen = np.sum(variances**2, axis=0), variances.sum(axis=0)
    for contrast in np.unique(owner):
        own = links[owner == contrast]
        covariances = own @ inverse @ own.T
        squares[contrast] += np.sum(covariances * covariances.T) - np.sum(np.diag(covariances) ** 2)
    supported = (seen > (1 - _MOST_UNSEEN) * shares.sum(axis=0)) & (squares > 0)
    return np.divide(seen**2, squares, out=np.zeros(len(seen)), where=supported)


def sandwich(
    equations: Equations | OverBlocks,
    inverse: np.ndarray,
    contrasts: np.ndarray,
    design: SampleDesign | None = None,
) -> Sandwich:
    """Return the subjects' influences, and the degrees of freedom of some contrasts.

    ``inverse`` is that of the summed information plus any penalty. ``contrasts`` is functions x
    places x coefficients: the weights that give each function of interest at a few places. Blocks
    are visited again only for functions that rest on few subjects. Those alone have fewer degrees
    of freedom than a survey's ``design``, which lists the subjects as the equations do.
    """
    over = (lambda task: [task(equations)]) if isinstance(equations, Equations) else equations
    # Wherever few subjects inform a function, they dominate this sum over its places too.
    probes = (-1.0) ** np.arange(contrasts.shape[1]) @ contrasts @ inverse
    parts = over(partial(_first_pass, inverse, probes, design is not None))
    moves, shares = map(np.concatenate, zip(*parts, strict=True))
    freedom = np.repeat(_count(shares)[:, None], contrasts.shape[1], axis=1)
    for refine, limit in ((_counts, _AMPLE), (_satterthwaite, _ENOUGH)):
        scarce = np.argwhere(freedom < limit)
        for start in range(0, len(scarce), _CONTRASTS_A_PASS):
            chosen = tuple(scarce[start : start + _CONTRASTS_A_PASS].T)
            freedom[chosen] = refine(over, inverse, contrasts[chosen])
    if design is not None:
        return Sandwich(design.root(moves), np.minimum(freedom, design.freedom))
    return Sandwich(moves, freedom)
