"""Fast covariance estimation (FACE): a sandwich smoother, with pooled GCV, in spline space."""

import numpy as np

from gmfpca.decomposition.moments import blocks_by_level
from gmfpca.decomposition.multilevel import Covariances

_LIGHT_PENALTY = 0.03  # of GCV's


def _smoothed(covariances: Covariances, penalty: float, less_noise: bool) -> list[np.ndarray]:
    """Smooth each level's intercept together with those nested in it, and take differences.

    Such a sum is the covariance of some curves' differences, noise included, which is what GCV
    needs. Two levels give the total and the within-subject covariance of multilevel FPCA.
    """
    design, smoother = covariances.equations.design, covariances.smoother
    places = blocks_by_level(design)
    firsts = np.array([at.start for at in places])
    plain = np.flatnonzero([np.all(terms[:, 0] == 1) for terms in design.terms])
    inner = design.contains[np.ix_(plain, plain)]
    summing = np.eye(len(covariances.raw))
    summing[np.ix_(firsts[plain], firsts[plain])] = np.where(inner & inner.T, 0, inner)
    summing[firsts[plain[:-1]], -1] = 1  # even where every group has one curve
    np.fill_diagonal(summing, 1)
    sums, outside = np.tensordot(summing, covariances.raw, 1), summing @ covariances.outside
    white = summing @ covariances.white_noise * less_noise
    for k, (at, terms) in enumerate(zip(places, design.terms, strict=True)):
        pooled = [*range(at.start, at.stop, terms.shape[1] + 1), *[-1] * (k not in plain)]
        energy = np.einsum("bii->i", np.tensordot(summing[pooled], covariances.raw, 1))
        kept = smoother.shrinkage(energy, outside[pooled].sum())
        kept = kept / (kept + penalty * (1 - kept))
        sums[at] = kept[:, None] * (sums[at] - white[at, None, None] * np.eye(len(kept))) * kept
    return covariances.by_level(np.tensordot(np.linalg.inv(summing), sums, 1))


def face(covariances: Covariances) -> list[np.ndarray]:
    """Return each level's covariance K as S K S, for the smoother S."""
    return _smoothed(covariances, 1.0, less_noise=False)


def light_face(covariances: Covariances) -> list[np.ndarray]:
    """Return the covariances less their white noise, smoothed lightly, to predict missing cells.

    Imputed cells are smoothed again in each round of EM. With `face` itself that compounds, and
    a weak component of curves with many gaps shrinks to nothing.
    """
    return _smoothed(covariances, _LIGHT_PENALTY, less_noise=True)
