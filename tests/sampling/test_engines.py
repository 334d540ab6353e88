"""The three engines against each other, and Stan's and PyMC's processes."""

import os
import signal
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray

import gmfpca
from gmfpca.results.arviz_compat import arviz, to_groups
from gmfpca.sampling import pymc_nuts
from gmfpca.sampling.stan_build import compiled_program, program_path
from tests.helpers.sampling import CASES, case, prior_of, require_cmdstan

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and a shell")

ROOT = Path(__file__).parents[2]
PATIENCE = 240  # seconds before a child process counts as hung


def sampled(name, engine, **options):
    """The engine "pymc" is PyMC's own NUTS here, and "nutpie" is that engine with nutpie."""
    if engine == "stan":
        require_cmdstan()
    options = {"chains": 2, "tune": 200, "draws": 500, "seed": 1} | options
    with pytest.MonkeyPatch.context() as patch:
        if engine == "pymc":
            patch.setattr(pymc_nuts, "find_spec", lambda _: None)
        engine = engine.replace("nutpie", "pymc")
        return gmfpca.sample(case(name), engine=engine, prior=prior_of(name)[0], **options)


@cache
def estimates(name, engine):
    """Return means and log variances of the log eigenvalues and scores, with Monte Carlo errors."""
    count = 2000 if engine == "native" else 500
    draws = to_groups(sampled(name, engine, draws=count).idata)["posterior"]
    columns = [
        (np.log(array) if key.endswith("eigenvalue") else array).values.reshape(2, count, -1)
        for key, array in sorted(draws.items(), key=lambda item: item[0].endswith("score"))
    ]
    flat = np.concatenate(columns, axis=2)
    both = np.stack([flat, (flat - flat.mean(axis=(0, 1))) ** 2], axis=2)
    dataset = xarray.Dataset({"x": (("chain", "draw", "moment", "column"), both)})
    moments, errors = both.mean(axis=(0, 1)), arviz().mcse(dataset)["x"].to_numpy()
    # A variance that is low by chance has a low error too, so their ratio is far from normal.
    return np.stack([moments[0], np.log(moments[1])]), np.stack([errors[0], errors[1] / moments[1]])


@pytest.mark.parametrize(
    ("name", "one", "other"),
    [(name, "native", "stan") for name in CASES]
    + [(name, other, "pymc") for name in ("binary", "poisson") for other in ("native", "stan")]
    + [(name, "native", "pymc") for name in ("ordinal", "quasi_poisson")]
    + [(name, "native", "nutpie") for name in ("binary", "exposure")],
)
@pytest.mark.slow
def test_engines_agree_within_monte_carlo_error(name, one, other):
    (first, first_error), (second, second_error) = estimates(name, one), estimates(name, other)
    gaps = (first - second) / np.hypot(first_error, second_error)
    assert np.abs(gaps).max() < 4.5
    assert np.sqrt(np.mean(gaps**2, axis=1)).max() < 1.3
    assert np.mean(first[1] - second[1]) == pytest.approx(0, abs=0.04)


@pytest.mark.parametrize("engine", ["stan", "pymc"])
@pytest.mark.slow
def test_partitions_of_shuffled_curves(engine):
    options = {"partitions": 2, "grid_step": 2, "chains": 1, "tune": 100, "draws": 150}
    native, other = (sampled("trials", own, **options) for own in ("native", engine))
    for key, level in native.levels.items():
        gaps = (other.levels[key].scores - level.scores) / level.score_sd
        assert np.sqrt(np.mean(gaps.to_numpy() ** 2)) < 0.25


@pytest.mark.parametrize(("engine", "n_jobs"), [("stan", 4), ("pymc", 2)])
@pytest.mark.slow
def test_workers_do_not_change_the_draws(engine, n_jobs, recwarn):
    one, many = (
        to_groups(sampled("binary", engine, tune=20, draws=10, n_jobs=n).idata) for n in (1, n_jobs)
    )
    assert one["posterior"].equals(many["posterior"])
    assert {"diverging", "energy", "lp", "n_steps"} <= set(one["sample_stats"])
    assert not [warning for warning in recwarn if "BLAS" in str(warning.message)]


@pytest.mark.slow
def test_nutpie_gets_the_cores_and_repeats_its_draws(monkeypatch):
    import nutpie

    cores, real = [], nutpie.sample
    monkeypatch.setattr(nutpie, "sample", lambda *a, **k: cores.append(k["cores"]) or real(*a, **k))
    one, two = (sampled("binary", "nutpie", tune=20, draws=10, n_jobs=n).idata for n in (1, 2))
    assert cores == [1, 2]
    assert to_groups(one)["posterior"].equals(to_groups(two)["posterior"])
    assert {"diverging", "energy", "lp", "n_steps"} <= set(to_groups(one)["sample_stats"])


@pytest.mark.slow
def test_pymc_samples_by_itself_where_nutpie_cannot(monkeypatch):
    options = {"draws": 4, "chains": 1}
    monkeypatch.setattr(pymc_nuts, "_by_nutpie", None)
    assert sampled("binary", "nutpie", tune=0, **options).idata is not None
    monkeypatch.setattr(pymc_nuts, "version", {"pymc": "6.0.0", "nutpie": "0.16.8"}.get)
    with pytest.warns(gmfpca.FitWarning, match="nutpie 0.16.8 is too old.*pip install -U"):
        sampled("binary", "nutpie", tune=1, **options)


UNGUARDED = """
import multiprocessing, sys
multiprocessing.set_start_method("spawn", force=True)
sys.modules["nutpie"] = None
import gmfpca
print("started")
curves = gmfpca.simulate("binomial", n_subjects=20, n_visits=3, n_points=20, seed=1).curves
fit = gmfpca.fit(curves, "binomial", n_components=1)
drawn = gmfpca.sample(fit, engine="pymc", chains=2, tune=5, draws=5, n_jobs=2)
print(drawn.idata.posterior.sizes["chain"])
"""


@pytest.mark.slow
def test_pymc_runs_in_a_script_without_a_main_guard_where_processes_are_spawned(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    command = [sys.executable, tmp_path / "script.py"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=2 * PATIENCE)
    assert done.stdout.split() == ["started", "2"], done.stderr[-2000:]


def test_stan_needs_few_leapfrog_steps():
    stats = to_groups(sampled("poisson", "stan", draws=50).idata)["sample_stats"]
    assert stats["n_steps"].mean() < 20


@pytest.mark.parametrize("program", [program_path(), ROOT / "benchmarks" / "plain.stan"])
def test_programs_suit_the_current_compiler(program, tmp_path):
    compiler = Path(require_cmdstan(), "bin", "stanc")
    command = [compiler, f"--o={tmp_path / 'program.hpp'}", program]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


def test_without_cmdstan_the_error_says_how_to_install_it(monkeypatch, tmp_path):
    monkeypatch.setenv("CMDSTAN", str(tmp_path / "absent"))
    with pytest.raises(gmfpca.InputError, match=r"not found in .*absent.*install_cmdstan"):
        gmfpca.sample(case("binary"), engine="stan")


@pytest.fixture
def builds(monkeypatch, tmp_path):
    """A CmdStan whose make logs each build, and writes half of it until a file `go` appears."""
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "stanc").touch()
    (tmp_path / "makefile").write_text("CMDSTAN_VERSION := 2.37.0\n")
    (tmp_path / "make").write_text(
        '#!/bin/sh\nfor target; do :; done\necho half >"$target"\necho $$ >>builds\n'
        'until [ -e go ]; do sleep 0.05; done\necho whole >"$target"\n'
    )
    (tmp_path / "make").chmod(0o755)
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    monkeypatch.setenv("MAKE", str(tmp_path / "make"))
    monkeypatch.setenv("GMFPCA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "builds"


@pytest.mark.parametrize(
    ("interface", "found", "message"),
    [("2.0.0", "2.35.0", r"2\.37 or later.*cmdstanpy<2"), ("1.3.0", "2.26.1", r"2\.27 or later")],
)
def test_an_old_cmdstan_is_refused_before_any_build(builds, monkeypatch, interface, found, message):
    monkeypatch.setattr("cmdstanpy.__version__", interface)
    builds.with_name("makefile").write_text(f"CMDSTAN_VERSION := {found}\n")
    with pytest.raises(gmfpca.InputError, match=message):
        gmfpca.sample(case("binary"), engine="stan")
    assert not builds.exists()


@posix
def test_a_failed_build_is_quoted_with_its_remedy(builds):
    builds.with_name("make").write_text("#!/bin/sh\necho 'g++: not found' >&2\nexit 2\n")
    with pytest.raises(gmfpca.InputError, match=r"(?s)C\+\+ compiler.*g\+\+: not found"):
        compiled_program(program_path())


@posix
@pytest.mark.parametrize(("conda", "chosen"), [(True, ""), (True, "icpx"), (False, "")])
def test_condas_cmdstan_is_built_with_condas_compiler(builds, monkeypatch, conda, chosen):
    prefix = builds.with_name("environment")
    folder, compiler = prefix / "bin" / "cmdstan", prefix / "bin" / "x86_64-conda-linux-gnu-g++"
    (folder / "bin").mkdir(parents=True)
    (prefix / ("conda-meta" if conda else "share")).mkdir()
    for name in ("makefile", "bin/stanc"):
        (builds.parent / name).rename(folder / name)
    compiler.touch()
    builds.with_name("make").write_text('#!/bin/sh\nfor target; do :; done\necho "$@" >"$target"\n')
    monkeypatch.setenv("CMDSTAN", str(folder))
    monkeypatch.setenv("CXX", chosen)
    arguments = compiled_program(program_path()).read_text().split()
    assert (f"CXX={compiler.resolve()}" in arguments) == (conda and not chosen)


@pytest.fixture
def python():
    """Start scripts that take Ctrl-C as a terminal's do, and end whatever outlives the test."""
    started = []

    def start(script):
        usual = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [sys.executable, "-u", "-c", usual + script]
        started.append(subprocess.Popen(command, cwd=ROOT, start_new_session=True, **pipes))
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def wait_until(condition):
    for _ in range(20 * PATIENCE):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("the child process never got there")


COMPILE = """
import cmdstanpy, filelock
from gmfpca.sampling.stan_build import compiled_program
from gmfpca.sampling.stan_build import program_path
print("ready")
print(compiled_program(program_path()).read_text())
"""


@posix
def test_two_processes_compile_once(builds, python):
    both = [python(COMPILE), python(COMPILE)]
    assert [process.stdout.readline() for process in both] == ["ready\n"] * 2
    wait_until(builds.exists)
    time.sleep(0.3)  # lets an unlocked second build begin
    builds.with_name("go").touch()
    assert [process.communicate(timeout=PATIENCE)[0].strip() for process in both] == ["whole"] * 2
    assert len(builds.read_text().split()) == 1


@posix
def test_an_interrupted_build_is_ended_and_not_cached(builds, python):
    process = python(COMPILE)
    wait_until(lambda: builds.exists() and builds.read_text())
    process.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in process.communicate(timeout=PATIENCE)[1]
    assert not psutil.pid_exists(int(builds.read_text()))
    builds.with_name("go").touch()
    assert compiled_program(program_path()).read_text() == "whole\n"


@posix
def test_an_edited_program_is_compiled_again(builds, tmp_path):
    source = tmp_path / "program.stan"
    builds.with_name("go").touch()
    for text in ("model {}", "model {}", "model { }"):
        source.write_text(text)
        compiled_program(source)
    assert len(builds.read_text().split()) == 2


@posix
def test_an_unwritable_cache_names_the_remedy(builds, monkeypatch):
    monkeypatch.setenv("GMFPCA_CACHE_DIR", str(builds.with_name("makefile") / "cache"))
    with pytest.raises(gmfpca.InputError, match="set GMFPCA_CACHE_DIR"):
        compiled_program(program_path())


@posix
@pytest.mark.parametrize(
    ("engine", "n_jobs"),
    [("native", 2), ("stan", 1), ("pymc", 1), pytest.param("nutpie", 1, marks=pytest.mark.slow)],
)
@pytest.mark.slow
def test_ctrl_c_ends_an_endless_run(engine, n_jobs):
    """Only this process gets the signal, as in a notebook; the chains in waiting must not start."""
    options = {"chains": 3, "draws": 4, "n_jobs": n_jobs}
    sampled("binary", engine, tune=2, **options)  # compiles
    before = set(psutil.Process().children())
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    alarm = signal.signal(signal.SIGALRM, lambda *_: os.kill(os.getpid(), signal.SIGINT))
    signal.setitimer(signal.ITIMER_REAL, {"pymc": 4, "nutpie": 20}.get(engine, 1), 30)
    try:
        with pytest.raises(KeyboardInterrupt):
            sampled("binary", engine, tune=300_000, **options)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, alarm)
        signal.signal(signal.SIGINT, usual)
    assert set(psutil.Process().children()) <= before
