"""Step 2, statsmodels engine: the same GLMM through its variational Bayes classes."""

import numpy as np
from scipy import sparse

from gmfpca.local.bins import BinFits, BinTotals
from gmfpca.local.variational import FIXED_PRIOR_SD
from gmfpca.numerics.observations import Observations

NOT_CONVERGED = "VB fitting did not converge"


def _unit_rows(
    total: np.ndarray, size: np.ndarray, totals: BinTotals
) -> tuple[np.ndarray, np.ndarray, float]:
    """Spread each total over rows of equal size, since statsmodels takes no trials or offsets.

    Returns each row's curve and value, and the log of the rows' common exposure.
    """
    counts = np.rint(size if totals.logistic else size / totals.cell_size).astype(int)
    merged = 1 if totals.logistic else np.gcd.reduce(counts)
    counts //= merged
    curve = np.repeat(np.arange(len(counts)), counts)
    rank = np.arange(len(curve)) - (np.cumsum(counts) - counts)[curve]
    each, extra = np.divmod(total[curve].astype(float), counts[curve])
    return curve, each + (rank < extra), 0 if totals.logistic else np.log(merged * totals.cell_size)


def fit_statsmodels(totals: BinTotals, data: Observations, level: float, _: float) -> BinFits:
    """Fit each bin's GLMM from the same fixed start, to statsmodels' own tolerance."""
    from statsmodels.genmod.bayes_mixed_glm import BinomialBayesMixedGLM, PoissonBayesMixedGLM

    model_class = BinomialBayesMixedGLM if totals.logistic else PoissonBayesMixedGLM
    (total,), (sizes,), design = totals.total, totals.size, data.design
    (n_bins, n), n_terms = total.shape, design.shape[1]
    parts = [
        sparse.csr_array((term, (np.arange(n), grouping.codes)))
        for grouping, terms in zip(data.levels.groupings, data.levels.terms, strict=True)
        for term in terms.T
    ]
    effects = sparse.csr_array(sparse.hstack(parts))
    component = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    fits = BinFits(
        np.zeros((n_bins, n), np.float32),
        np.tile(level * np.eye(1, n_terms), (n_bins, 1)),
        np.zeros((n_bins, len(parts))),
        np.ones(n_bins, bool),
        np.zeros(n_bins, int),
    )
    one_outcome = totals.one_outcome()
    for b in np.flatnonzero(one_outcome & sizes.any(axis=1)):
        # statsmodels refuses such a bin. It gets the rate of half an event, or of half a failure.
        events, size = total[b].sum(dtype=float), sizes[b].sum(dtype=float)
        others = size - events + 0.5 if totals.logistic else size
        fits.fixed[b, 0] = np.log((events + 0.5) / others)
    for b in np.flatnonzero(~one_outcome):
        curve, values, offset = _unit_rows(total[b], sizes[b], totals)
        model = model_class(values, design[curve], effects[curve], component, fe_p=FIXED_PRIOR_SD)
        start = np.zeros(n_terms + len(parts) + len(component))
        start[0] = level + offset
        with np.errstate(all="ignore"):  # the line search tries steps that overflow
            result = model.fit_vb(mean=start, sd=np.full(len(start), 0.3), fit_method="L-BFGS-B")
        fits.random[b] = effects @ result.vc_mean
        fits.fixed[b] = result.fe_mean - offset * np.eye(1, n_terms)
        fits.variances[b] = np.exp(2 * result.vcp_mean)
        fits.converged[b] = result.optim_retvals.success
        fits.iterations[b] = result.optim_retvals.nit
    return fits
