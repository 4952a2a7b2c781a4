"""What the columns mean: the outcome, the features, and those that are neither."""
