"""The fitted model: predictions, summary and file format. Knows nothing of the solver."""
