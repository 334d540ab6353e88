"""Finding CmdStan, and compiling a Stan program once for each user."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from gmfpca.errors import InputError
from gmfpca.spelling import option

_PACKAGE = Path(__file__).resolve().parents[1]
_LEAST_CMDSTAN, _LEAST_FOR_CMDSTANPY_2 = (2, 27), (2, 37)
_LINES_QUOTED = 12  # from the end of a failed build's output


def program_path() -> Path:
    """Return the Stan program: inside the package once installed, beside it in a checkout."""
    installed = _PACKAGE / "stan" / "scores.stan"
    return installed if installed.exists() else _PACKAGE.parent / "stan" / "scores.stan"


def find_cmdstan() -> str:
    """Return CmdStan's folder, or say how to install one that will serve."""
    import cmdstanpy

    try:
        folder = str(cmdstanpy.cmdstan_path())
    except ValueError as error:
        given = f" in {os.environ['CMDSTAN']}" if os.environ.get("CMDSTAN") else ""
        raise InputError(
            f"{option('engine', 'stan')} needs CmdStan, which was not found{given}. "
            "Install it with `conda install -c conda-forge cmdstan` or `install_cmdstan`, or set "
            "the CMDSTAN variable to its folder, which is bin/cmdstan in a conda environment; "
            f"{option('engine', 'native')} needs nothing."
        ) from error
    _check_version(folder)
    return folder


def _check_version(folder: str) -> None:
    import cmdstanpy

    found, newer = cmdstanpy.cmdstan_version(), int(cmdstanpy.__version__.split(".")[0]) > 1
    least = _LEAST_FOR_CMDSTANPY_2 if newer else _LEAST_CMDSTAN
    if found is not None and found < least:
        older = newer and found >= _LEAST_CMDSTAN
        raise InputError(
            f"CmdStan {found[0]}.{found[1]} in {folder} is too old: with CmdStanPy "
            f"{cmdstanpy.__version__} it must be {least[0]}.{least[1]} or later. Run "
            "`install_cmdstan`" + (", or `pip install 'cmdstanpy<2'`." if older else ".")
        )


def interruptible(work: Callable[[], Any], folder: str) -> Any:
    """Run CmdStanPy so that Ctrl-C ends its processes in ``folder``, which it would wait for."""
    import psutil

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(work)
        try:
            while not running.done():
                wait([running], timeout=0.2)  # Windows cannot interrupt an endless wait
            return running.result()
        finally:
            while not running.done():
                for child in psutil.Process().children():
                    with suppress(psutil.NoSuchProcess):  # it ended by itself
                        if any(Path(folder).name in argument for argument in child.cmdline()):
                            for process in (child, *child.children(recursive=True)):
                                process.terminate()
                wait([running], timeout=0.05)


def _build_options(cmdstan: Path) -> dict[str, Any]:
    """Use conda's compiler even if its environment is not active: an older one cannot link TBB."""
    options: dict[str, Any] = {"STAN_THREADS": True}
    programs = cmdstan.resolve().parent
    if (programs.parent / "conda-meta").is_dir() and not os.environ.get("CXX"):
        for compiler in (*programs.glob("*-clang++"), *programs.glob("*-g++")):
            options["CXX"] = str(compiler)
    return options


def _compile(source: Path, executable: Path) -> None:
    import cmdstanpy
    from filelock import FileLock

    cache = executable.parent
    try:
        cache.mkdir(parents=True, exist_ok=True)
        # One lock for all programs: they share object files inside CmdStan.
        lock = FileLock(cache / "compile.lock").acquire()
    except OSError as error:
        raise InputError(
            f"Cannot write to {cache}; set GMFPCA_CACHE_DIR to another folder."
        ) from error
    with lock, tempfile.TemporaryDirectory(dir=cache) as folder:
        if not executable.exists():  # another process may have built it meanwhile
            copy, options = shutil.copy(source, folder), _build_options(Path(find_cmdstan()))
            build = partial(cmdstanpy.compile_stan_file, copy, cpp_options=options)
            try:
                built = interruptible(build, folder)
            except (ValueError, RuntimeError, OSError) as error:
                output = "\n".join(str(error).strip().splitlines()[-_LINES_QUOTED:])
                raise InputError(
                    f"CmdStan in {find_cmdstan()} could not build the Stan program. It needs make "
                    "and a C++ compiler, and leave to write in its own folder. After a change of "
                    "compiler, delete src/cmdstan/main_threads.o there; "
                    f"{option('engine', 'native')} needs nothing. The build ended with:\n{output}"
                ) from error
            os.replace(built, executable)  # complete, or absent


def compiled_program(source: Path) -> Path:
    """Return the threaded executable, compiling it unless this user's cache has it."""
    import cmdstanpy
    from platformdirs import user_cache_path

    version = f"{find_cmdstan()} {cmdstanpy.cmdstan_version()}"
    key = hashlib.sha256(source.read_bytes() + version.encode()).hexdigest()[:16]
    cache = Path(os.environ.get("GMFPCA_CACHE_DIR") or user_cache_path("gmfpca")).resolve()
    executable = cache / f"{source.stem}-{key}{'.exe' if os.name == 'nt' else ''}"
    if not executable.exists():
        _compile(source, executable)
    return executable
