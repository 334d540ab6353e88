"""A family in a known form of likelihood needs its own record and its name, and nothing else."""

import ast
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import gmfpca
from gmfpca import families
from gmfpca.families import negative_binomial

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


@pytest.fixture
def geometric(monkeypatch):
    """The negative binomial with theta fixed at one, which is what no dispersion stands for."""
    family = replace(negative_binomial.FAMILY, name="geometric", dispersion=None)
    monkeypatch.setitem(sys.modules, "gmfpca.families.geometric", SimpleNamespace(FAMILY=family))
    monkeypatch.setattr(families, "NAMES", (*families.NAMES, "geometric"))


@pytest.mark.slow
def test_a_new_family_is_simulated_fitted_sampled_and_saved(geometric, tmp_path):
    sim = gmfpca.simulate("geometric", n_subjects=80, n_visits=4, n_points=101, seed=1)
    fit, peer = (
        gmfpca.fit(sim.curves, name, n_components=4) for name in ("geometric", "negative_binomial")
    )
    errors = [
        np.mean((each.linear_predictor() - sim.truth.linear_predictor()) ** 2)
        for each in (fit, peer)
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.05)
    gmfpca.save(gmfpca.sample(fit, chains=2, draws=20, tune=20, seed=1), tmp_path / "fit.nc")
    again = gmfpca.predict(gmfpca.load(tmp_path / "fit.nc"), sim.curves)
    assert np.corrcoef(again.fitted().ravel(), fit.fitted().ravel())[0, 1] > 0.99


def test_no_code_compares_a_familys_name():
    found = [
        f"{path}:{node.lineno}"
        for path in Path(gmfpca.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Compare)
        and any(getattr(part, "value", None) in families.NAMES for part in ast.walk(node))
    ]
    assert not found
