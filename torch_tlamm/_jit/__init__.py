"""Compiling, caching and running CPU kernels. Knows nothing of what they compute."""
