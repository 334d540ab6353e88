"""Whether a sampler's draws can be trusted."""

from typing import Any

import numpy as np

from gmfpca.results.arviz_compat import convergence
from gmfpca.sampling.draws import StoredScores
from gmfpca.sampling.priors import Prior
from gmfpca.sampling.target import Draws

_LARGE_RHAT = 1.05  # lenient, as the largest of many is checked
_SMALL_ESS = 100  # a posterior mean is then known to a tenth of its SD
_SCORES_CHECKED = 100  # of each level
_LARGE_SCORE_RHAT = 1.1  # more lenient still: there are more, and they are thinned


def _names(chosen: np.ndarray, n_top: int) -> str:
    return ", ".join(
        f"subject component {k + 1}" if k < n_top else f"visit component {k - n_top + 1}"
        for k in np.flatnonzero(chosen)
    )


def diagnose(
    eigenvalues: np.ndarray,
    parts: list[Draws],
    stored: StoredScores,
    prior: Prior,
    prior_decides: np.ndarray,
) -> tuple[dict[str, Any], list[str]]:
    """Return the figures that `Fit.summary` shows, and the warnings."""
    n_top = stored.target.model.n_top
    rhat, ess = convergence(eigenvalues)
    for part in parts if len(parts) > 1 else ():  # pooling could hide one partition's trouble
        rhat = np.maximum(rhat, convergence(part.eigenvalues)[0])
    divergences = int(sum(part.stats["diverging"].sum() for part in parts))
    notes = []
    if not np.all(rhat <= _LARGE_RHAT):
        notes.append(
            f"R-hat reaches {rhat.max():.3f} for the eigenvalues of "
            f"{_names(~(rhat <= _LARGE_RHAT), n_top)}: the chains disagree. Raise tune and draws."
        )
    if not np.all(ess >= _SMALL_ESS):
        notes.append(
            f"The effective sample size (ESS) is as low as {ess.min():.0f} for the eigenvalues of "
            f"{_names(~(ess >= _SMALL_ESS), n_top)}. Raise draws."
        )
    if stored.subject.shape[1] >= 100:
        flat = [level.reshape(*level.shape[:2], -1) for level in (stored.subject, stored.visit)]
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
            f"The prior {prior}, more than the data, decides the eigenvalues of "
            f"{_names(prior_decides, n_top)}. Compare with another prior, or keep fewer components."
        )
    groups = stored.target.data.groups
    if groups.weight is not None:
        count = np.count_nonzero(groups.weight)
        notes.append(
            "With survey weights this is a pseudo-posterior. Its eigenvalue intervals are those of "
            f"a simple random sample of {count:,} subjects: they leave out strata and clustering, "
            "and the unequal weights, which alone widen them by a factor of about "
            f"{np.sqrt(groups.weight @ groups.weight / count):.2f}. For design-based intervals, "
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
