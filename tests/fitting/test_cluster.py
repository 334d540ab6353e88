"""A Dask cluster of processes gives one machine's results, also when it loses a worker."""

import os
import subprocess
import sys

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import gmfpca
from gmfpca.cli import main
from gmfpca.numerics.workers import Workers, default_jobs
from tests.helpers import designs
from tests.helpers.equality import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def curves():
    whole = gmfpca.simulate("binomial", n_subjects=150, n_visits=4, n_points=40, seed=0).curves
    gaps = np.zeros(whole.values.shape, bool)
    gaps[::7, 25:] = True
    return whole.mask(gaps)[np.random.default_rng(0).permutation(len(whole))]


OPTIONS = {"n_components": 2, "knots": 8}


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def both(client, function, *arguments, **options):
    before = tasks_done(client)
    there = function(*arguments, client=client, **options)
    assert tasks_done(client) > before
    return function(*arguments, n_jobs=1, **options), there


@pytest.mark.parametrize(
    ("family", "options"),
    [("binomial", {"visit_effects": True}), ("binomial", {"refine": True}), ("gaussian", {})],
)
@pytest.mark.slow
def test_fit(client, curves, family, options):
    assert_same(*both(client, gmfpca.fit, curves, family, **OPTIONS, **options))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["three", "crossed"])
def test_other_designs(client, kind):
    curves, family, formula, *_ = designs.simulate(kind, "poisson", 20, 6, seed=1, n_points=16)
    assert_same(*both(client, gmfpca.fit, curves, family, formula=formula, **OPTIONS))


@pytest.mark.slow
def test_counts_with_exposure(client):
    made = gmfpca.simulate("negative_binomial", n_subjects=80, n_visits=4, n_points=30, seed=1)
    exposure = np.random.default_rng(0).uniform(1, 2, made.curves.values.shape)
    curves = gmfpca.Curves(made.curves.values, made.curves.subject, exposure=exposure)
    assert_same(*both(client, gmfpca.fit, curves, "negative_binomial", **OPTIONS))


@pytest.mark.slow
def test_sample_predict_and_bootstrap(client, curves):
    fit = gmfpca.fit(curves, "binomial", **OPTIONS)
    here, there = both(client, gmfpca.sample, fit, draws=8, tune=5, chains=2, seed=1)
    assert_same(dict(here.levels), dict(there.levels))
    assert_same(*both(client, gmfpca.predict, fit, curves))
    here, there = both(client, gmfpca.bootstrap, fit, 3, seed=1)
    assert_same([here.means, here.eigenfunctions], [there.means, there.eigenfunctions])


@pytest.mark.slow
def test_compare_bin_widths(client, curves):
    here, there = both(client, gmfpca.compare_bin_widths, curves, "binomial", [2, 8], **OPTIONS)
    assert_same(here.table, there.table)


@pytest.mark.slow
def test_the_bootstrap_of_fui(client, curves):
    here, there = both(
        client, gmfpca.fui, curves[:100], "1 + (1 | subject)", "binomial", n_boot=20, seed=1
    )
    assert_same([here.coefficients, here.se], [there.coefficients, there.se])


@pytest.mark.parametrize("work", ["fit", "sample"])
@pytest.mark.slow
def test_a_worker_killed_midway(client, curves, monkeypatch, work):
    expected = fit = gmfpca.fit(curves, "binomial", **OPTIONS)
    sampling = {"draws": 6, "tune": 4, "chains": 2, "seed": 1}
    if work == "sample":
        expected = gmfpca.sample(fit, **sampling)
    client.wait_for_workers(2)
    advance, calls, killed = Workers.advance, [], []

    def advance_then_kill(*arguments, **options):
        states, output = advance(*arguments, **options)
        calls.append(None)
        if len(calls) == 6:  # by now a worker holds the only copy of some blocks' states
            holder = client.who_has(states[:1])[states[0].key][0]
            killed.append(psutil.Process(client.run(os.getpid, workers=[holder])[holder]))
            killed[0].kill()
        return states, output

    monkeypatch.setattr(Workers, "advance", advance_then_kill)
    if work == "fit":
        survived = gmfpca.fit(curves, "binomial", **OPTIONS, client=client)
    else:
        survived = gmfpca.sample(fit, **sampling, client=client)
    assert len(calls) > 6 and killed[0].pid not in client.run(os.getpid).values()
    assert_same(dict(expected.levels), dict(survived.levels))


@pytest.mark.slow
def test_the_command_line(client, curves, tmp_path):
    header = "id," + ",".join(f"t{k}" for k in range(40))
    table = np.column_stack([curves.subject, curves.values])
    np.savetxt(tmp_path / "in.csv", table, "%g", ",", header=header, comments="")
    command = f"fit {tmp_path}/in.csv --family binomial --subject id --components 2 --knots 8 -q"
    before = tasks_done(client)
    assert (
        main([*command.split(), f"--out={tmp_path}", "--scheduler", client.scheduler.address]) == 0
    )
    assert tasks_done(client) > before
    fit = gmfpca.load(tmp_path / "fit.nc")
    assert_same(fit.mean, gmfpca.fit(fit.curves, "binomial", **OPTIONS).mean)


def test_something_else_than_a_client_is_refused(curves):
    with pytest.raises(gmfpca.InputError, match="client"):
        gmfpca.fit(curves, "binomial", client="my cluster")


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_the_default_number_of_workers_respects_affinity():
    code = (
        "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]);"
        "from gmfpca.numerics.workers import default_jobs; print(default_jobs())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "1"
    assert 1 <= default_jobs() <= len(os.sched_getaffinity(0))
