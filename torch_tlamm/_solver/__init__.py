"""The two-stage estimator on working sets of columns. Knows nothing of how lam is chosen."""
