"""Whether a sampler's draws can be trusted."""

from typing import Any

import numpy as np

from gmfpca.results.arviz_compat import convergence
from gmfpca.sampling.draws import StoredScores
from gmfpca.sampling.target import Draws

_LARGE_RHAT = 1.05  # lenient, as the largest of many is checked
_SMALL_ESS = 100  # a posterior mean is then known to a tenth of its SD
_SCORES_CHECKED = 100  # of each level
_LARGE_SCORE_RHAT = 1.1  # more lenient still: there are more, and they are thinned


def _names(chosen: np.ndarray, stored: StoredScores) -> str:
    levels = zip(stored.labels.levels, stored.target.counts, strict=True)
    names = [f"{level.name} component {k + 1}" for level, count in levels for k in range(count)]
    return ", ".join(np.array(names)[chosen])


def diagnose(
    eigenvalues: np.ndarray,
    parts: list[Draws],
    stored: StoredScores,
    prior_decides: np.ndarray,
    weights: np.ndarray | None,
) -> tuple[dict[str, Any], list[str]]:
    """Return the figures that `Fit.summary` shows, and the warnings.

    In a survey, ``weights`` are the subjects'.
    """
    rhat, ess = convergence(eigenvalues)
    for part in parts if len(parts) > 1 else ():  # pooling could hide one partition's trouble
        rhat = np.maximum(rhat, convergence(part.eigenvalues)[0])
    divergences = int(sum(part.stats["diverging"].sum() for part in parts))
    notes = []
    if not np.all(rhat <= _LARGE_RHAT):
        notes.append(
            f"R-hat reaches {rhat.max():.3f} for the eigenvalues of "
            f"{_names(~(rhat <= _LARGE_RHAT), stored)}: the chains disagree. Raise tune and draws."
        )
    if not np.all(ess >= _SMALL_ESS):
        notes.append(
            f"The effective sample size (ESS) is as low as {ess.min():.0f} for the eigenvalues of "
            f"{_names(~(ess >= _SMALL_ESS), stored)}. Raise draws."
        )
    if stored.levels[0].shape[1] >= 100:
        flat = [level.reshape(*level.shape[:2], -1) for level in stored.scores]
        some = [
            f[:, :, np.linspace(0, f.shape[2] - 1, min(f.shape[2], _SCORES_CHECKED)).astype(int)]
            for f in flat
        ]
        slow = ~(convergence(np.concatenate(some, axis=2))[0] <= _LARGE_SCORE_RHAT)
        if slow.any():
            notes.append(
                f"R-hat exceeds {_LARGE_SCORE_RHAT} for {slow.sum()} of {len(slow)} scores "
                "checked. Raise tune and draws."
            )
    if divergences:
        notes.append(
            f"{divergences} draws had a divergence, so the far tails of some scores may be "
            "under-explored. Raise tune, or keep fewer components."
        )
    if prior_decides.any():
        notes.append(
            f"The prior {stored.target.prior}, more than the data, decides the eigenvalues of "
            f"{_names(prior_decides, stored)}. Compare with another prior, or keep fewer "
            "components."
        )
    if weights is not None:
        count = np.count_nonzero(weights)
        notes.append(
            "With survey weights this is a pseudo-posterior. Its eigenvalue intervals are those of "
            f"a simple random sample of {count:,} subjects: they leave out strata and clustering, "
            "and the unequal weights, which alone widen them by a factor of about "
            f"{np.sqrt(weights @ weights / count):.2f}. For design-based intervals, "
            "use gmfpca.bootstrap."
        )
    figures = {
        "max_rhat": float(rhat.max()),
        "min_ess": float(ess.min()),
        "divergences": divergences,
        "rhat": rhat.tolist(),
        "ess": ess.tolist(),
    }
    return figures, notes
