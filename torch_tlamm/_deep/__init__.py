"""A sparse head on a network's features: whole-cohort refits and the encoder's gradient. Knows nothing of Lightning."""
