"""Curves with a sharp shape beside smooth variation: 60 subjects, 10 curves each."""

import numpy as np

import gmfpca
from gmfpca.families import get_family

GRID, SUBJECT = np.linspace(0, 1, 300), np.repeat(np.arange(60), 10)


def bump(centre=0.3):
    """A peak of height one, whose width at half that height is a hundredth of the grid."""
    shape = 0.5 ** ((2 * (GRID - centre) / 0.01) ** 2)
    return shape / shape.max()


def predictor(shape, mean, sd):
    """Add the shape, with each curve's own normal height, to a constant and a subject's cosine."""
    height, constant, wave = np.random.default_rng(0).normal(size=(3, len(SUBJECT)))
    smooth = constant[:, None] + np.outer(wave[SUBJECT], np.cos(3 * GRID))
    return np.outer(mean + sd * height, shape) + 0.4 * smooth


def drawn(family, eta):
    dispersion = {"ordinal": np.arange(3.0), "negative_binomial": 3.0}.get(family, 1.0)
    law = get_family(family).given(dispersion)
    values = law.draw(np.random.default_rng(1), law.inverse_link(eta), 1, dispersion)
    return gmfpca.Curves(values.astype(float), SUBJECT, grid=GRID)
