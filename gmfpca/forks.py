"""A second process for work that holds the interpreter lock, such as drawing and compiling.

Only the command line allows it: a fork is not safe among another program's threads, or off Linux.
"""

import multiprocessing
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

Here = TypeVar("Here")
There = TypeVar("There")

_ALLOWED = ContextVar("forks_allowed", default=False)


@contextmanager
def forks_allowed(cores: int) -> Iterator[None]:
    """Let `together` use a second process, if there is a core for it."""
    token = _ALLOWED.set(cores > 1 and sys.platform == "linux")
    try:
        yield
    finally:
        _ALLOWED.reset(token)


def can_fork() -> bool:
    """Tell whether `together` would run its two parts at once."""
    return _ALLOWED.get()


def _answer(work: Callable[[], Any], receiver: Any, sender: Any) -> None:
    receiver.close()  # or a large answer would wait for ever for a parent that has failed
    result, failure = None, None
    with warnings.catch_warnings(record=True) as caught:
        try:
            result = work()
        except BaseException as error:
            failure = error
    with suppress(BrokenPipeError):  # the parent has its own error to tell
        sender.send((result, failure, [own.message for own in caught]))


def together(here: Callable[[], Here], there: Callable[[], There]) -> tuple[Here, There]:
    """Run two independent functions. Only the result, error and warnings of the second return."""
    if not can_fork():
        return here(), there()
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_answer, args=(there, receiver, sender))
    child.start()
    sender.close()
    try:
        first, (second, failure, messages) = here(), _received(receiver)
    finally:
        receiver.close()
        child.join()
    for message in messages:
        warnings.warn(message, stacklevel=2)
    if failure is not None:
        raise failure
    return first, second


def _received(receiver: Any) -> Any:
    try:
        return receiver.recv()
    except EOFError as error:
        raise ChildProcessError("A second process was killed; try --jobs 1.") from error
