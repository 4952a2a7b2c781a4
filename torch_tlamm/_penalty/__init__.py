"""The penalties: what they share in `base.py`, and a file for each in `formulas`."""
