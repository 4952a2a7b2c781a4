"""A GRU with a sparse head on time-varying inputs, beside the same GRU with a dense head and a linear model.

The hazard depends on a running average of one input and on the latest change in another, which no single visit shows.
"""

import torch
from comparison import Split, compare
from torch import nn

import torch_tlamm as tl

STEPS, INPUTS, WIDTH = 8, 4, 32


class Recurrent(nn.Module):
    """It reads forwards only, so the features at a step know nothing of later steps."""

    def __init__(self) -> None:
        super().__init__()
        self.gru = nn.GRU(INPUTS, WIDTH, batch_first=True)

    def forward(self, X: torch.Tensor) -> torch.Tensor:
        return self.gru(X)[0]


def draw(n: int) -> Split:
    X = torch.randn(n, STEPS, INPUTS)
    average = X[..., 0].cumsum(1) / torch.arange(1, STEPS + 1).sqrt()
    change = X[..., 1].diff(dim=1, prepend=X[:, :1, 1]).abs()
    wait = torch.empty(n, STEPS, dtype=torch.float64).exponential_() / (average + 0.8 * change - 3.5).exp()
    failure = torch.where(wait < 1, torch.arange(STEPS) + wait, torch.inf).amin(1)
    censoring = 2 + (STEPS - 2) * torch.rand(n, dtype=torch.float64)
    subjects = tl.Outcome(failure <= censoring, torch.minimum(failure, censoring))
    mask, outcome = tl.data.from_grid(torch.arange(STEPS), subjects)
    return X, outcome, mask


if __name__ == "__main__":
    compare(draw, Recurrent, WIDTH, subjects=3000, epochs=15)
