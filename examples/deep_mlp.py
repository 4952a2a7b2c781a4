"""An MLP with a sparse head on a non-linear hazard, beside the same MLP with a dense head and a linear model."""

import torch
from comparison import Split, compare

import torch_tlamm as tl
from torch_tlamm.lightning import MLP

WIDTH = 64


def draw(n: int) -> Split:
    X = torch.randn(n, 10)
    log_hazard = X[:, 0] * X[:, 1] + 1.5 * torch.cos(1.5 * X[:, 2]) + X[:, 3].abs() + 0.5 * X[:, 4]
    failure = torch.empty(n).exponential_() / log_hazard.exp()
    censoring = torch.empty(n).exponential_()
    return X, tl.Outcome(failure <= censoring, torch.minimum(failure, censoring))


if __name__ == "__main__":
    compare(draw, lambda: MLP([10, 64, WIDTH]), WIDTH, subjects=4000, epochs=20)
