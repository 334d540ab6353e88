"""Work in a second process."""

import os
import signal
import sys
import warnings

import pytest

from gmfpca.errors import FitWarning, InputError
from gmfpca.forks import forks_allowed, together

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="forks are used on Linux alone"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]


def refuse():
    raise InputError("refused")


@pytest.mark.parametrize(("cores", "processes"), [(1, 1), (2, 2)])
def test_a_second_process_needs_a_second_core(cores, processes):
    with forks_allowed(cores):
        assert len(set(together(os.getpid, os.getpid))) == processes
    assert set(together(os.getpid, os.getpid)) == {os.getpid()}


def test_its_warnings_and_errors_arrive():
    with forks_allowed(2):
        with pytest.warns(FitWarning, match="careful"):
            together(int, lambda: warnings.warn("careful", FitWarning, stacklevel=1))
        with pytest.raises(InputError, match="refused"):
            together(int, refuse)
        with pytest.raises(ChildProcessError, match="--jobs 1"):
            together(int, lambda: os.kill(os.getpid(), signal.SIGKILL))


def test_a_large_answer_does_not_wait_for_a_process_that_has_failed():
    with forks_allowed(2), pytest.raises(InputError, match="refused"):
        together(refuse, lambda: bytes(1 << 24))
