"""Honest answers about a fit: how well it predicts, and which features to believe."""
