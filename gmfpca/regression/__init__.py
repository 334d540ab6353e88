"""Fast univariate inference, the marginal model and Cox models."""
