"""The limit on BLAS that `Workers` holds."""

from threadpoolctl import threadpool_info, threadpool_limits

from gmfpca.numerics.workers import Workers


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_overlapping_fits_give_blas_its_threads_back():
    with threadpool_limits(2, user_api="blas"):
        usual, first, second = blas_threads(), Workers(1).__enter__(), Workers(1).__enter__()
        first.__exit__()
        during = blas_threads()
        second.__exit__()
        assert (during, blas_threads()) == ({1}, usual) and 2 in usual
