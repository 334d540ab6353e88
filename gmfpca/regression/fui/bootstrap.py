"""Step 3 for any family: the covariance of the coefficients over resampled subjects.

A subject drawn twice counts as two subjects, which is a weight of two on its part of the loss.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmfpca.errors import InputError
from gmfpca.families.record import Family
from gmfpca.inference.survey import SampleDesign
from gmfpca.numerics.workers import Workers
from gmfpca.regression.fui.estimates import Block, Estimates, is_estimable
from gmfpca.regression.fui.fitting import refit_block
from gmfpca.regression.fui.model import Model
from gmfpca.regression.fui.smoothing import GapSmoother
from gmfpca.spelling import option

_RESAMPLES_A_TASK = 10  # enough to outweigh setting a block up
_MAX_ATTEMPTS = 200  # by then a category is too rare to resample


class Bootstrap(NamedTuple):
    """The uncertainty of the raw coefficients' coordinates, and how the refits went."""

    covariance: np.ndarray  # terms x size x size
    unconverged: float  # share of the refits
    interpolated: float  # share of the usable points' refits that had no estimate


def draw_resamples(
    model: Model,
    units: np.ndarray,
    n_boot: int,
    seed: np.random.SeedSequence,
    design: SampleDesign | None,
) -> tuple[np.ndarray, int]:
    """Return how often each outermost group is taken (resamples x groups), and the redraws.

    ``units`` numbers what is resampled, for each of the model's rows. A resample that cannot
    determine every term, as when it misses a rare category, is drawn again.
    """
    n_units, unit_of_group = units.max() + 1, units[model.subjects.starts[:-1]]
    everything, resamples, redrawn = np.ones((len(units), 1), dtype=bool), [], 0
    for generator in map(np.random.default_rng, seed.spawn(n_boot)):
        for _ in range(_MAX_ATTEMPTS):
            if design:
                taken = design.resample(generator)
            else:
                taken = np.bincount(generator.integers(n_units, size=n_units), minlength=n_units)
            counts = taken[unit_of_group] * model.counts
            if is_estimable(model, everything, counts)[0]:
                break
            redrawn += 1
        else:
            raise InputError(
                "Resamples of the subjects almost never determine every term; merge categories "
                "that few subjects have, or remove terms."
            )
        resamples.append(counts)
    return np.array(resamples, dtype=float), redrawn


def bootstrap_covariance(
    model: Model,
    family: Family,
    blocks: list[tuple[Block, Estimates]],
    resamples: np.ndarray,
    growth: float,
    smoother: GapSmoother,
    workers: Workers,
) -> Bootstrap:
    """Refit every block to every resample; return each term's covariance, times ``growth``."""
    batches = np.split(resamples, range(_RESAMPLES_A_TASK, len(resamples), _RESAMPLES_A_TASK))
    results = workers.map(
        refit_block,
        workers.hold(blocks) * len(batches),
        model,
        family,
        states=[batch for batch in batches for _ in blocks],
        label="Bootstrap",
    )
    coordinates, unconverged, estimated, pending = [], 0, 0, []
    for beta, failures in results:
        pending.append(beta)
        unconverged += failures
        if len(pending) < len(blocks):
            continue
        for raw in np.concatenate(pending, axis=1) @ model.fixed_scale.T:
            usable = np.isfinite(raw[:, 0])
            if not usable.any():
                raise InputError(
                    "A resample of the subjects has no estimate at any point, because too few "
                    f"subjects have events or observed values; give {option('n_boot', 0)} for "
                    "estimates alone."
                )
            coordinates.append(replace(smoother, usable=usable).project(raw.T)[0])
            estimated += usable.sum()
        pending = []

    n_boot = len(resamples)
    centred = np.array(coordinates) - np.mean(coordinates, axis=0)
    covariance = centred.transpose(1, 2, 0) @ centred.transpose(1, 0, 2) / (n_boot - 1)
    return Bootstrap(
        covariance * growth,
        float(unconverged / estimated),
        float(1 - estimated / (n_boot * smoother.usable.sum())),
    )
