"""Unordered classes from a multinomial logit with subject and visit components."""

import numpy as np
from scipy import special

import gmfpca


def multinomial(means, seed, n_subjects=60, n_visits=4, n_points=240, bout=1):
    """Return curves, and their true probabilities. A cell keeps its noise for about ``bout``."""
    rng, s = np.random.default_rng(seed), np.linspace(0, 1, n_points)
    waves = np.array([s**0, *(f(k * np.pi * s) for k in (2, 4) for f in (np.sin, np.cos))])

    def functions(count, sd):
        return rng.normal(0, sd, (count, len(means), len(waves))) @ waves

    def level(n, sds):
        return np.tensordot(rng.normal(size=(n, len(sds))) * sds, functions(len(sds), 0.5), 1)

    subject = np.arange(n_subjects).repeat(n_visits)
    predictor = np.array(means)[:, None] + functions(1, 0.4)
    predictor = predictor + level(n_subjects, [0.8, 0.5])[subject] + level(len(subject), [0.6, 0.4])
    truth = special.softmax(predictor, axis=1).swapaxes(1, 2)
    fresh = rng.random(truth.shape[:2]) < 1 / bout
    last = np.maximum.accumulate(fresh * np.arange(n_points), axis=1)
    noise = np.take_along_axis(rng.gumbel(size=truth.shape), last[:, :, None], axis=1)
    return gmfpca.Curves(np.argmax(np.log(truth) + noise, axis=2), subject), truth
