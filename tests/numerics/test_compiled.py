"""The exponential and the logistic function that vectorise, against NumPy's and SciPy's."""

import numba
import numpy as np
import pytest
from scipy import special

from gmfpca.numerics.compiled import exp, logistic


@numba.njit
def evaluate(x):
    out = np.empty((4, len(x)), x.dtype)
    for k in range(len(x)):
        out[0, k] = exp(x[k])
        out[1, k], out[2, k], out[3, k] = logistic(x[k], x.dtype.type(1))
    return out


@pytest.mark.parametrize(("real", "tolerance"), [(np.float32, 6e-7), (np.float64, 3e-14)])
def test_relative_accuracy_over_the_whole_range(real, tolerance):
    x = np.linspace(-60, 60, 100_001).astype(real)
    at = x.astype(float)
    p, q = special.expit(at), special.expit(-at)
    np.testing.assert_allclose(evaluate(x), [np.exp(at), np.logaddexp(0, at), p, p * q], tolerance)
    np.testing.assert_allclose(evaluate(real([-1e9, 1e9]))[0], np.exp([-60, 60]), tolerance)
