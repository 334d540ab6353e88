"""Cox models on arrays: the partial likelihood, its penalised fit, and measures of prediction."""
