"""Sizes beyond the limits, or beyond a cap on memory, are refused at once."""

import sys

import numpy as np
import psutil
import pytest

import gmfpca
from tests.release.cases import curves, result

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


def noise(n_curves, n_points):
    values = np.random.default_rng(0).integers(0, 2, (n_curves, n_points), np.uint8)
    return gmfpca.Curves(values, np.arange(n_curves) // 2, covariates={"x": range(n_curves)})


@pytest.mark.parametrize(
    "call",
    [
        lambda: gmfpca.fit(noise(4, 1_000_001), "binomial"),
        lambda: gmfpca.fit(noise(8, 1440), "binomial", knots=10**9),
        lambda: gmfpca.fui(noise(8, 1440), "(1 | subject)", knots=10**9),
        lambda: gmfpca.mfpca(noise(120, 200), knots=140, n_components=120),
        lambda: gmfpca.sfpca(noise(300, 200), "curve", smooth=False, n_components=150),
        lambda: gmfpca.marginal(noise(8, 20), "x", index_knots=10**5),
        lambda: gmfpca.sample(result("binary"), draws=10**9),
        lambda: gmfpca.sample(result("binary"), tune=10**9),
        lambda: gmfpca.bootstrap(result("binary"), 10**9),
        lambda: gmfpca.impute(result("binary"), 10**10),
    ],
)
def test_a_size_beyond_its_limit(call):
    with pytest.raises(gmfpca.InputError, match="beyond the limit of"):
        call()


def test_what_the_grid_has_no_room_for_does_not_count():
    fit = gmfpca.mfpca(curves("gaussian"), knots=10**9, n_components=10**9)
    assert 0 < len(fit.levels["subject"].eigenvalues) <= 15


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space as Linux does")
@pytest.mark.parametrize(
    "call",
    [
        lambda _: gmfpca.fit(noise(4, 900_000), "binomial"),
        lambda _: gmfpca.fit(noise(100, 1440), "binomial", knots=1000),
        lambda _: gmfpca.marginal(noise(40, 1440), "x", knots=300, index_knots=20),
        lambda fit: gmfpca.sample(fit, draws=10**6, chains=100),
        lambda _: gmfpca.simulate("poisson", n_subjects=10**5, n_visits=5, n_points=1000),
        lambda _: gmfpca.simulate_survival(n_subjects=10**10),
        lambda _: gmfpca.simulate_activity(n_subjects=10**5),
    ],
)
def test_a_size_beyond_the_memory_that_is_left(call):
    fit, process = result("binary"), psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + (600 << 20), before[1]))
    try:
        with pytest.raises(gmfpca.InputError, match="GB of memory or more"):
            call(fit)
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)
