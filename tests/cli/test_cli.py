"""The command line, against the library."""

import csv
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gmfpca
from gmfpca.cli import main
from tests.helpers.equality import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
FIT = "fit counts.csv --family binomial --subject id --visit day --threshold 2 --components 2 1"
POINTS = [f"t{k:02}" for k in range(24)]


def run(command):
    return main(shlex.split(command))


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    """Work in a folder that holds counts.csv and people.csv; reports are only noted."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        gmfpca, "report", lambda _, path, **more: Path(path).write_text(repr(more)), raising=False
    )
    curves = gmfpca.simulate("poisson", n_subjects=40, n_visits=3, n_points=24, seed=0).curves
    table = pd.DataFrame(curves.values.astype(int), columns=POINTS)
    table.insert(0, "id", [f"{k:03}" for k in curves.subject])
    table.insert(1, "day", ["Mon", "Tue", "Wed"] * 40)
    table.to_csv("counts.csv", index=False)
    rng = np.random.default_rng(0)
    people = {"age": rng.uniform(50, 80, 40), "months": rng.uniform(1, 90, 40), "died": [0, 1] * 20}
    pd.DataFrame({"id": table["id"].unique(), **people}).to_csv("people.csv", index=False)
    return table


def test_fit_writes_what_the_library_computes(capsys):
    assert run(f"{FIT} --bin-width 4 --periodic --visit-effects --knots 8 --out out") == 0
    curves = gmfpca.read_curves("counts.csv", "id", "day").threshold(2)
    options = {"bin_width": 4, "periodic": True, "visit_effects": True, "knots": 8}
    fit = gmfpca.fit(curves, "binomial", n_components=(2, 1), **options)
    assert_same(dict(fit.levels), dict(gmfpca.load("out/fit.nc").levels))
    subjects = pd.read_csv("out/subject_scores.csv", dtype={"subject": str})
    assert subjects["subject"].tolist() == fit.levels["subject"].scores.index.tolist()
    np.testing.assert_allclose(subjects[["score_1", "score_2"]], fit.levels["subject"].scores)
    visits = pd.read_csv("out/visit_scores.csv")
    assert visits["visit"].tolist() == ["Mon", "Tue", "Wed"] * 40
    np.testing.assert_allclose(visits[["sd_1"]], fit.levels["visit"].score_sd)
    functions = pd.read_csv("out/eigenfunctions.csv")
    np.testing.assert_allclose(functions[["visit_1"]], fit.levels["visit"].eigenfunctions)
    assert Path("out/report.html").exists() and "Level subject" in capsys.readouterr().out


@pytest.mark.slow
def test_a_design_with_dates_and_text_is_fitted_and_predicted(table, capsys):
    table["id"] = table["id"].replace("039", "139")
    table["date"] = [f"2024-01-{1 + k % 7:02}" for k in range(len(table))]
    table.to_csv("days.csv", index=False)
    sites = pd.DataFrame({"id": table["id"].unique(), "site": list("abcde") * 8})
    sites.to_csv("sites.csv", index=False)
    formula = "(1 | site) + (1 | subject) + (1 | date)"
    base = "fit days.csv --family poisson --subject id --visit day --knots 6 --out out"
    assert run(f"{base} --components 1") == 0
    rules = "--n-components subject=2 site=1 date=1 --explained curve=50%"
    assert run(f"{base} --formula '{formula}' {rules} --covariates sites.csv") == 0
    fit = gmfpca.load("out/fit.nc")
    assert fit.settings["n_components"] == [1, 2, 1, None]
    files = {path.stem for path in Path("out").glob("*_scores.csv")}
    assert files == {f"{name}_scores" for name in ("site", "subject", "date", "curve")}
    # On its own, this file's subject reads as a number, and its date is a date.
    table.tail(1).astype({"date": "datetime64[s]", "id": int}).to_parquet("new.parquet")
    assert run("predict out new.parquet --known --out new") == 0
    assert "".join(capsys.readouterr()).count("the fit saw 1 of 1 groups") == 3
    wanted = gmfpca.predict(fit, fit.curves[[119]], known=True).linear_predictor()
    np.testing.assert_allclose(gmfpca.load("new/fit.nc").linear_predictor(), wanted)
    assert run("report out") == 0
    for wrong in ("subject=2 1", "subject=x", "subjekt=2", "1 2 3"):
        assert run(f"{base} --formula '(1 | subject)' --components {wrong}") == 2


def test_steps_apply_in_the_order_typed(table):
    base = "fit counts.csv --subject id --components 1 --family"
    assert run(f"{base} poisson --threshold 2 --coarsen 2 --out a") == 0
    assert run(f"{base} binomial --coarsen 2 --threshold 2 --out b") == 0
    assert run(f"{base} gaussian --log1p --out c") == 0
    pairs = table[POINTS].to_numpy().reshape(-1, 12, 2)
    values = [gmfpca.load(f"{name}/fit.nc").curves.values for name in "abc"]
    np.testing.assert_array_equal(values[0], (pairs >= 2).sum(axis=2))
    np.testing.assert_array_equal(values[1], pairs.sum(axis=2) >= 2)
    np.testing.assert_allclose(values[2], np.log1p(table[POINTS]), rtol=1e-6)


def test_the_figures_flag_reaches_the_report():
    assert run(f"{FIT} --figures pdf --out out") == 0
    assert "'figures': 'pdf'" in Path("out/report.html").read_text()
    assert run("report out --figures svg") == 0
    assert "'figures': 'svg'" in Path("out/report.html").read_text()


def test_classes_and_measurements_have_flags(table):
    base = "fit counts.csv --subject id --visit day --components 1 --family"
    assert run(f"{base} ordinal --classify 1 3 --out a") == 0
    assert run("predict a counts.csv --out new") == 0
    shares = pd.read_csv("new/fitted.csv").filter(like="probability_")
    classes = np.digitize(table[POINTS], [1, 3])
    np.testing.assert_allclose(shares.mean(), np.bincount(classes.flat) / classes.size, atol=0.02)
    assert pd.read_csv("a/cutpoints.csv")["above"].tolist() == ["1 to below 3", "3 or more"]
    assert run(f"{base} quasi-poisson --log1p --out b") == 0
    assert gmfpca.load("b/fit.nc").family == "quasi_poisson"


def test_predict_repeats_the_reading_and_the_preparation(table, capsys):
    assert run(f"{FIT} --covariates people.csv --formula age --out out") == 0
    table[:3].to_csv("new.csv", index=False)
    assert run("predict out new.csv --out new") == 0
    fit, fitted = gmfpca.load("out/fit.nc"), pd.read_csv("new/fitted.csv")
    np.testing.assert_allclose(fitted["fitted"], fit.fitted(slice(3)).ravel(), atol=0.005)
    assert (fitted["lower"] < fitted["upper"]).all()

    table[POINTS] = (table[POINTS] >= 2).astype(int)
    table[:3].to_csv("binary.csv", index=False)
    assert run("predict out binary.csv --out again") == 2
    assert "--prepared" in capsys.readouterr().err
    assert run("predict out binary.csv --prepared --covariates people.csv --out again") == 0
    pd.testing.assert_frame_equal(pd.read_csv("again/fitted.csv"), fitted)
    assert run("predict out new.csv --out out") == 2
    assert len(gmfpca.load("out/fit.nc").curves) == 120


def test_predict_repeats_the_reading_of_records(table):
    records = table.melt(["id", "day"], var_name="s", value_name="y")
    records = records.assign(s=records["s"].str[1:].astype(int), off=0)
    records.loc[0, "y"], records.loc[1, "off"] = -999, 1
    records.to_csv("long.csv", index=False)
    layout = "--subject id --visit day --time s --value y --nonwear off --missing -999 --step 2"
    assert run(f"fit long.csv --family poisson --components 1 {layout} --out out") == 0
    assert run("predict out long.csv --out new") == 0
    expected = table[POINTS].to_numpy(float).reshape(-1, 12, 2).sum(axis=2)
    expected[:2, 0] = np.nan
    for folder in ("out", "new"):
        np.testing.assert_array_equal(gmfpca.load(f"{folder}/fit.nc").curves.values, expected)


def test_messages_name_flags_and_leave_the_users_text_alone(table, capsys):
    table.rename(columns={"id": "bin_width time=3"}).to_csv("counts.csv", index=False)
    assert run(f"{FIT} --out out") == 2
    assert (
        "--subject id is not a column; choose among 'bin_width time=3'" in capsys.readouterr().err
    )
    table.to_csv("counts.csv", index=False)
    pd.DataFrame({"who": ["001"], "age": [50]}).to_csv("people.csv", index=False)
    assert run(f"{FIT} --covariates people.csv --out out") == 2
    assert (
        "--covariates has no column 'id'; name its subject column with --on"
        in capsys.readouterr().err
    )


def test_sampler_flags_reach_the_sampler():
    flags = "--sampler native --draws 10 --tune 5 --chains 2 --seed 4 --prior half-cauchy"
    assert run(f"{FIT} {flags} --prior-scale 3 --grid-step 2 --out out") == 0
    fit = gmfpca.load("out/fit.nc")
    assert fit.idata.posterior["visit_score"].shape == (2, 10, 120, 1)
    record = fit.diagnostics["sampler"]
    assert (record["prior"], record["grid_step"], record["seed"]) == ("half_cauchy(0, 3)", 2, "4")


def test_an_interrupted_sampler_leaves_the_approximate_fit(monkeypatch, capsys):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(gmfpca, "sample", interrupt, raising=False)
    assert run(f"{FIT} --sampler native --out out") == 130
    assert gmfpca.load("out/fit.nc").idata is None and "kept in out" in capsys.readouterr().err


@pytest.mark.slow
def test_bin_widths_and_report(capsys):
    assert run(f"bin-widths {FIT.removeprefix('fit')} --widths 2 25% --out out") == 0
    comparison = pd.read_csv("out/bin_widths.csv")
    assert comparison["width"].tolist() == [2, 0.25]
    chosen = comparison["width"][comparison["recommended"]].item()
    assert gmfpca.load("out/fit.nc").settings["bin_width"] == chosen
    assert run("report out --cox months died --formula age --covariates people.csv") == 0
    assert "cox" in Path("out/report.html").read_text() and "subject_2" in capsys.readouterr().out


def test_labels_are_not_formulas_in_a_spreadsheet(table):
    labels = ["=1+1", "+A1", "@SUM(A1)", "-2+3", "Zoë"]
    table["id"] = table["id"].replace(dict(zip(table["id"].unique(), labels, strict=False)))
    table.to_csv("counts.csv", index=False)
    assert run(f"{FIT} --out out") == 0
    with open("out/subject_scores.csv", encoding="utf-8-sig", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["subject"] for row in rows[:5]] == [f"'{x}" for x in labels[:4]] + ["Zoë"]
    assert (rows[6]["subject"], rows[6]["subject_text"]) == ("007", "'007")
    assert list(gmfpca.load("out/fit.nc").levels["subject"].scores.index[:5]) == labels


@pytest.mark.parametrize(
    ("command", "said"),
    [
        (FIT.replace("counts.csv", "absent.csv"), "absent.csv"),
        (FIT.replace("--subject id", "--subject who"), "who"),
        (FIT.replace("--threshold 2", ""), "--threshold"),
        (FIT.replace("binomial", "gamma"), "--family"),
        (f"{FIT} --bin-width 99", "--bin-width 99"),
        (f"{FIT} 3", "--components"),
        (f"{FIT} --draws 10", "--sampler"),
        (f"{FIT} --sampler native --draws 1", "--draws"),
        (f"{FIT} --formula height", "height"),
        (f"{FIT} --jobs 0", "--jobs"),
        (f"{FIT} --step 2", "--coarsen"),
        ("bin-widths counts.csv --subject id --family gaussian --widths 2 4", "gaussian"),
        (f"{FIT} --scheduler nowhere", "port"),
        ("predict counts.csv counts.csv", "not a saved fit"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(command, said, capsys):
    assert run(f"{command} --quiet --out out") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("gmfpca: error:") and said in line
    assert not Path("out").exists()


def test_an_unwritable_folder_is_found_before_the_data_are_read(capsys):
    assert run(f"{FIT.replace('counts.csv', 'absent.csv')} --out people.csv/out") == 2
    assert "cannot be written" in capsys.readouterr().err


def test_the_demo_in_a_process_of_its_own():
    command = [sys.executable, "-m", "gmfpca", "demo", "--subjects", "30", "--days", "3"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "report.html" in done.stdout and "Traceback" not in done.stderr
    assert Path("gmfpca-demo/report.html").read_text("utf-8").count("<img") > 5
    assert len(pd.read_csv("gmfpca-demo/visit_scores.csv")) == 90


def test_the_answers_are_the_librarys(capsys):
    assert run(f"{FIT} --covariates people.csv --formula 'age + died' --out out") == 0
    assert "In the population, the total over the grid is" in capsys.readouterr().out
    fit, numbers = gmfpca.load("out"), ["estimate", "se", "lower", "upper"]

    def check(name, expected, rows=slice(None)):  # a band's multiplier is in single precision
        np.testing.assert_allclose(pd.read_csv(name)[numbers][rows], expected, atol=1e-6)

    check("out/population_mean.csv", gmfpca.population_mean(fit))
    check("out/reliability.csv", gmfpca.reliability(fit, range(1, 15)))
    check("out/contrasts.csv", gmfpca.contrast(fit, {"died": 1}, {"died": 0}), slice(24, None))
    assert run("answers out --at age=70 --versus age=60 --ratio --window 0 12") == 0
    ratio = gmfpca.contrast(fit, {"age": 70}, {"age": 60}, ratio=True, window=(0, 12))
    check("out/answers/totals.csv", ratio, slice(1, None))
    assert run("answers out --at age=old") == 2 and run("answers out --at age") == 2
    assert run("report out --glm months gaussian --features subject --formula age") == 0
    glm = gmfpca.score_glm(fit, "months", "age", features="subject")
    np.testing.assert_allclose(pd.read_csv("out/glm.csv")["p_value"], glm.table["p_value"])


@pytest.mark.slow
def test_cross_validate_compares_every_combination():
    read = "counts.csv --family poisson --subject id --visit day --knots 6"
    assert run(f"cross-validate {read} --component-counts 1 2 --folds 2 --seed 1 --out out") == 0
    models = {k: {"family": "poisson", "knots": 6, "n_components": k} for k in (1, 2)}
    curves = gmfpca.read_curves("counts.csv", "id", "day")
    expected = gmfpca.cross_validate(curves, models, folds=2, seed=1)
    table = pd.read_csv("out/cross_validation.csv")
    assert table["model"].tolist() == ["poisson; 1", "poisson; 2"]
    np.testing.assert_allclose(table["loss"], expected["loss"])


def test_every_level_of_a_design_has_its_scores(table):
    table.assign(years=np.tile([0, 1, 3], 40), site=np.arange(120) // 12).to_csv(
        "counts.csv", index=False
    )
    formula = "--formula 'years + (1 | site) + (1 + years | subject)'"
    assert run(f"{FIT.removesuffix(' 1')} {formula} --knots 6 --out out") == 0
    fit = gmfpca.load("out")
    for name, level in fit.levels.items():
        np.testing.assert_allclose(
            pd.read_csv(f"out/{name}_scores.csv")["score_1"], level.scores[1]
        )
    assert pd.read_csv("out/site_scores.csv")["site"].tolist() == list(range(10))
    slope = fit.levels["subject"].slopes["years"][2]
    np.testing.assert_allclose(pd.read_csv("out/eigenfunctions.csv")["subject_2_years"], slope)
