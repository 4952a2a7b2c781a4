"""Outcomes, risk sets, the partial likelihood, the baseline hazard and the head. Knows nothing of penalties."""
