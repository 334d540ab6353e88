"""The complementary log-log link: a success is any event of a Poisson process."""

import numpy as np

from gmfpca.families.binomial import with_link


def _hazard(at: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(at, -700, 700, dtype=float))


FAMILY = with_link(
    "cloglog",
    "Log hazard",
    link=lambda rate: np.log(-np.log1p(-rate)),
    log_success=lambda at: np.log(-np.expm1(-_hazard(at))),
    log_failure=lambda at: -_hazard(at),
)
