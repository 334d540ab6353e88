"""A dispersion that loses the mean gives way to the inflation.

Real steps hold more zeros than a negative binomial can. Its likelihood buys them with huge
variances on the log scale, and then expects several times the steps that were taken. Its limit, the
Poisson family, has equations that keep the mean whatever the variance;
the inflation measures that.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gmfpca.data.offsets import offset_rows
from gmfpca.fitting.study import CheckedStudy, weights_of
from gmfpca.results.fit import Fit

_TRIAL = {  # a quick fit, which shows the tail as well as a full one
    "n_components": [3, 3],
    "explained": [1, 1],
    "max_sssod": [None, None],
    "refine": False,
    "visit_effects": False,
    "formula": None,
}
_TRIAL_CELLS, _TRIAL_SUBJECTS = 500_000, 20
_TAIL_SHARE, _TAIL_CELLS = 1e-3, 10  # the largest counts, and the fewest that can be judged
_FAR_TOO_MANY = 4.0  # true negative binomial counts give up to about 2, and steps 10 or more


def _tail_excess(study: CheckedStudy, run: Callable[[CheckedStudy], Fit]) -> float:
    """Return how many times too often a trial fit draws counts among the largest observed."""
    curves, family = study.curves, study.specification.family
    codes = curves.subject.factorize()[0]
    counting = np.unique(codes[np.fmax.reduce(curves.values, axis=1) > 0])
    counting = np.intersect1d(counting, codes[study.data.rows])
    step = min(len(study.data) * len(curves.grid) // _TRIAL_CELLS, len(counting) // _TRIAL_SUBJECTS)
    rows = np.isin(codes, counting[::step]) if step > 1 else slice(None)
    curves = curves[rows] if step > 1 else curves
    settings = {**study.settings, **_TRIAL, "offset": offset_rows(study.offset, rows)}
    if survey := settings.get("survey"):  # a few subjects may leave a stratum with one unit
        settings["survey"] = {"weights": survey["weights"]}
    trial = run(CheckedStudy.of(curves, family.name, settings))
    weights = np.broadcast_to(weights_of(trial)[:, None], curves.values.shape)
    seen = ~np.isnan(curves.values) & (weights > 0)
    values, weights = curves.values[seen], weights[seen]
    largest = np.argsort(values)[::-1]
    cells = weights[largest].cumsum()
    last = np.searchsorted(cells, min(max(int(_TAIL_SHARE * cells[-1]), _TAIL_CELLS), cells[-1]))
    means = np.minimum(trial.fitted()[seen], float(values.max()) / _TAIL_SHARE)  # drawable
    drawn = family.draw(np.random.default_rng(0), means, 1, trial.dispersion)
    return float(weights @ (drawn > values[largest[last]]) / cells[last])


def _unmarked(fit: Fit) -> Fit:
    return fit


def at_its_limit(
    study: CheckedStudy, run: Callable[[CheckedStudy], Fit]
) -> tuple[CheckedStudy, Callable[[Fit], Fit]]:
    """Return the study to fit, and what marks its fit.

    Where the family expects counts far beyond the observed, it is the study of the family's limit.
    """
    specification, family = study.specification, study.specification.family
    if not (specification.calibrate and family.dispersion and family.dispersion.limit):
        return study, _unmarked
    if (excess := _tail_excess(study, run)) < _FAR_TOO_MANY:
        return study, _unmarked
    limit, dispersion_for = family.dispersion.limit
    note = (
        f"The {family.name.replace('_', ' ')} family does not describe these counts: it expects "
        f"the largest {excess:.0f} times as often as they occur. Its dispersion is set to the "
        f"{limit.name.capitalize()} limit, and the inflation holds the extra variance."
    )
    return replace(study, specification=replace(specification, family=limit)), lambda fit: replace(
        fit,
        family=family.name,
        dispersion=dispersion_for(float(np.nanmean(study.curves.values))),
        diagnostics={**fit.diagnostics, "fitted_as": limit.name},
        warnings=(note, *fit.warnings),
    )
