"""What a paper reports of a fit: means, contrasts, reliability and the choice of model."""
