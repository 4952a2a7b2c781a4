"""The batched engine: one stage for many folds, gammas and lams at once, in torch and on any device.

It may import what `_solver` may.
"""
