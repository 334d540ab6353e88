"""The flags of preparation, from a device's counts to a Cox table."""

import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import gmfpca
from gmfpca.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
FIT = (
    "fit days.csv --subject id --visit day --family binomial --components 1 --knots 5 -q "
    "--mask-nonwear troiano --nonwear-window 120 --keep-worn 900 --min-days 2 "
    "--between 08:00 21:00 --threshold 100 --coarsen 30"
)


def run(command):
    return main(shlex.split(command))


@pytest.fixture(autouse=True)
def days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(gmfpca, "report", lambda _, path, **__: Path(path).touch(), raising=False)
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.uniform(90, 110, (30, 1, 1)), (30, 3, 1440)).reshape(90, -1)
    counts[np.arange(1440) < rng.integers(60, 720, (90, 1))] = 0
    subject, day = np.divmod(np.arange(90), 3)
    curves = gmfpca.Curves(counts, pd.Series(subject, name="id"), pd.Series(day, name="day"))
    curves.to_frame().to_csv("days.csv", index=False)
    return curves


def test_each_step_is_done_recorded_and_repeated(days):
    worn = days.mask_nonwear("troiano", window=120).keep_worn(900, 2)
    expected = worn.between("08:00", "21:00").threshold(100).coarsen(30)
    assert expected.subject.nunique() < 30
    assert run(f"{FIT} --out out") == run("predict out days.csv -q --out new") == 0
    for folder in ("out", "new"):
        curves = gmfpca.load(f"{folder}/fit.nc").curves
        assert_array_equal(curves.values, expected.values)
        pd.testing.assert_frame_equal(curves.preparation, expected.preparation)
    unmasked = days.between("08:00", "21:00").threshold(100).coarsen(30)
    assert "non-wear masked" in gmfpca.predict(gmfpca.load("out"), unmasked).warnings[0]
    assert run("predict out days.csv --min-days 1 -q --out more") == 0
    assert gmfpca.load("more/fit.nc").curves.subject.nunique() > expected.subject.nunique()


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--min-days 3", "--min-days needs --keep-worn"),
        ("--nonwear-stream 5", "--nonwear-stream needs --mask-nonwear"),
        ("--mask-nonwear --nonwear-window -5", "--nonwear-window -5"),
        ("--mask-nonwear --day when", "--day when"),
        ("--keep-worn 10 --min-days 9", "--min-days 9 keeps no subject"),
        ("--psu day", "add --survey-weights"),
        ("--classify 9 3", "--classify 9.0 3.0"),
        ("--between 08:00 noon", "'noon'"),
    ],
)
def test_a_bad_step_is_named_by_its_flag(flags, said, capsys):
    assert run(f"fit days.csv --subject id --family poisson -q {flags} --out out") == 2
    assert said in capsys.readouterr().err


def test_from_counts_to_a_cox_table(days, capsys):
    rng = np.random.default_rng(1)
    people = pd.DataFrame({"ID": range(30), "months": rng.uniform(1, 90, 30), "died": [0, 1] * 15})
    people.assign(age=rng.uniform(50, 80, 30)).to_csv("features.csv", index=False)
    assert run(f"{FIT} --covariates features.csv --out .") == 2
    assert "is an input" in capsys.readouterr().err
    assert run(f"{FIT} --write-curves --out out") == 0
    fit = gmfpca.load("out")
    again = gmfpca.read_curves("out/prepared_curves.csv", "id", "day", trials="trials")
    assert_array_equal(again.values, fit.curves.values)

    assert run("report out --cox months died --formula AGE --covariates features.csv --per-sd") == 0
    curves = fit.curves.join(pd.read_csv("features.csv"))
    cox = gmfpca.score_cox(replace(fit, curves=curves), "months", "died", "AGE", per_sd=True)
    written = pd.read_csv("out/cox.csv")
    np.testing.assert_allclose(written["hazard_ratio"], cox.table["hazard_ratio"])
    printed = capsys.readouterr().out
    assert "subject_1" in printed and "per SD" in printed
    assert run(f"{FIT} --out out") == 0 and not Path("out/cox.csv").exists()


@pytest.mark.parametrize("command", ["fit", "report"])
def test_a_survey_keeps_the_units_that_lose_their_subjects(command, capsys):
    rng, number = np.random.default_rng(1), np.arange(34)
    people = pd.DataFrame({"id": number, "w": 1 + number % 3, "s": number % 4})
    people["u"] = np.where(number < 30, number // 4 % 3, 9)  # four subjects have no curves
    people.assign(months=rng.uniform(1, 90, 34), died=number % 5 > 0).to_csv("all.csv", index=False)
    design = "--covariates all.csv --survey-weights w --strata s --psu u"
    flags = {"fit": "", "report": "", command: design}
    assert run(f"{FIT} {flags['fit']} --out out") == 0
    assert run(f"report out --cox months died --no-calibrate {flags['report']}") == 0
    assert "16 sampling units in 4 strata" in capsys.readouterr().out

    fit = gmfpca.load("out")
    assert ("Survey design: weights w" in fit.summary()) == (command == "fit")
    fit = replace(fit, curves=fit.curves.join(pd.read_csv("all.csv")))
    survey = gmfpca.Survey("w", "s", "u").of_sample(people)
    cox = gmfpca.score_cox(fit, "months", "died", calibrate=False, survey=survey)
    np.testing.assert_allclose(pd.read_csv("out/cox.csv")["se"], cox.se)


def test_levels_are_averaged_again_for_predict(days):
    frame = days[:12].to_frame(long=True)
    frame[frame["time"] < 600].to_csv("long.csv", index=False)
    reading = "--subject id --visit day --time time --value value --step 30 --aggregate mean"
    assert run(f"fit long.csv {reading} --family gaussian -q --out out") == 0
    assert run("predict out long.csv -q --out new") == 0
    means = days.values[:12, :600].reshape(12, 20, 30).mean(axis=2)
    np.testing.assert_allclose(gmfpca.load("new/fit.nc").curves.values, means)
