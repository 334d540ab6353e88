"""The probit link: a success is a latent normal value above zero."""

from scipy import special

from gmfpca.families.binomial import with_link

FAMILY = with_link(
    "probit",
    "Probit",
    link=special.ndtri,
    log_success=special.log_ndtr,
    log_failure=lambda at: special.log_ndtr(-at),
    expected_rate=lambda mean, variance: special.ndtr(mean / (1 + variance) ** 0.5),
)
