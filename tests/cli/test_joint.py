"""Several outcomes on the command line, against the library."""

import shlex

import numpy as np
import pandas as pd
import pytest

import gmfpca
from gmfpca.cli import main
from tests.helpers.outcomes import outcomes

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
COMMON = "fit --subject id --knots 6 --out out"
BOTH = (
    "--outcome steps a.csv --family poisson --outcome awake b.csv --family binomial --threshold 2"
)


def run(command):
    return main(shlex.split(command))


@pytest.fixture(autouse=True)
def curves(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(gmfpca, "report", lambda *_, **__: None, raising=False)
    found = outcomes({"poisson": 24, "binomial": 16}, n_subjects=30)[0]
    for name, own, factor in zip("ab", found.values(), (1, 3), strict=True):
        table = pd.DataFrame(factor * own.values.astype(int)).add_prefix("t")
        table.assign(id=own.subject).to_csv(f"{name}.csv", index=False)
    return {
        name: gmfpca.Curves(own.values, own.subject)
        for name, own in zip(["steps", "awake"], found.values(), strict=True)
    }


def test_each_outcome_is_read_and_prepared_in_its_own_way(curves):
    assert run(f"{COMMON} {BOTH}") == 0
    wanted = gmfpca.fit(curves, {"steps": "poisson", "awake": "binomial"}, knots=6)
    np.testing.assert_allclose(
        gmfpca.load("out")["awake"].fitted(), wanted["awake"].fitted(), atol=1e-4
    )
    assert run("predict out --out new --outcome awake b.csv") == 0
    fitted = pd.read_csv("new/fitted.csv").query("outcome == 'steps'")["fitted"]
    steps = gmfpca.predict(wanted, {"awake": curves["awake"]})["steps"]
    np.testing.assert_allclose(fitted, steps.fitted().ravel(), rtol=1e-3)
    assert run("answers out --outcome steps") == 0
    assert run("answers out") == run("predict out a.csv --out new") == 2


def test_a_hurdle(curves):
    assert run(f"{COMMON} a.csv --family hurdle") == run("predict out a.csv --out new") == 0
    wanted = gmfpca.fit(curves["steps"], "hurdle", knots=6).fitted()
    np.testing.assert_allclose(pd.read_csv("new/fitted.csv")["fitted"], wanted.ravel(), rtol=0.02)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (f"{COMMON} {BOTH} --components 2", "--components holds for all outcomes"),
        (f"fit {BOTH} --out out", "give --out before"),
        (f"{COMMON} {BOTH} --outcome steps a.csv --family poisson", "given twice"),
    ],
)
def test_misplaced_flags(command, words, capsys):
    assert run(command) == 2
    assert words in capsys.readouterr().err
