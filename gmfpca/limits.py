"""How large a problem may be (docs/limits.md). Each limit is far above real use."""

from contextlib import suppress
from pathlib import Path

from gmfpca.errors import InputError
from gmfpca.spelling import option

MOST_POINTS = 1_000_000  # a day in tenths of a second
MOST_CLASSES = 20  # of ordinal or categorical curves, whose work grows with their number
MOST_UNITS = 10**7  # of a survey's sample; more are a population
# By the option's name, wherever it is checked as a whole number.
MOST = {"index_knots": 100, "draws": 10**6, "tune": 10**6, "chains": 1000, "n_boot": 10**5}
MOST["n"] = 10**5  # imputations
# These count only as far as the data have room for them, since a short grid gets fewer.
_MOST_USED = {"knots": 1000, "n_components": 100}
_ALWAYS_ROOM = 1 << 26  # bytes; for less, asking the system takes longer than the work
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_limit(name: str, value: int, room: float = float("inf")) -> None:
    """Refuse an option above its limit, unless the data have ``room`` for no more than that."""
    most = (MOST | _MOST_USED)[name]
    if min(value, room) > most:
        raise InputError(f"{option(name, value)} is beyond the limit of {most:,}; lower it.")


def _free_bytes() -> int:
    """Return the most that this process could still take, under any cap that it has."""
    import psutil

    process = psutil.Process()
    used, total = process.memory_info(), psutil.virtual_memory().total
    free = [total + psutil.swap_memory().total - used.rss]
    if hasattr(process, "rlimit"):
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (cap := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                free.append(cap - taken)
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            free.append(int(Path(path).read_text()) - used.rss + getattr(used, "shared", 0))
    return max(min(free), 0)


def check_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse work that cannot fit in memory; ``n_bytes`` is the least that it needs."""
    if n_bytes > _ALWAYS_ROOM and n_bytes > (free := _free_bytes()):
        raise InputError(
            f"{what} need {n_bytes / 1e9:.3g} GB of memory or more, and {free / 1e9:.3g} GB are "
            f"left; {remedy}."
        )
