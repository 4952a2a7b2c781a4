"""The Efron loss, forward and backward in float32, beside torchsurv's. Needs `pip install torchsurv`."""

import argparse
import warnings
from collections.abc import Callable

import torch
from timing import fastest
from torchsurv.loss.cox import neg_partial_log_likelihood

import torch_tlamm as tl


def row(n: int, distinct: int | None, device: str) -> str:
    generator = torch.Generator().manual_seed(n)
    eta, event = (
        torch.randn(n, generator=generator).to(device).requires_grad_(),
        (torch.rand(n, generator=generator) < 0.6).to(device),
    )
    time = (torch.randperm(n, generator=generator) % (distinct or n) + 1).float().to(device)
    loss, outcome = tl.CoxPartialLikelihood(reduction="sum"), tl.Outcome(event, time)

    def step(forward: Callable[[], torch.Tensor]) -> Callable[[], torch.Tensor]:
        return lambda: torch.autograd.grad(forward(), eta)[0].cpu()  # which waits for the device

    peer, raw, prepared = fastest(
        step(lambda: neg_partial_log_likelihood(eta, event, time, ties_method="efron", reduction="sum")),
        step(lambda: loss(eta, event, time)),
        step(lambda: loss(eta, outcome)),
    )
    times = " | ".join(f"{each * 1000:,.2f}" for each in (peer, raw, prepared))
    return f"| {n:,} | {distinct or 'all'} | {times} | {peer / raw:.1f} | {peer / prepared:.1f} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    warnings.simplefilter("ignore")
    print("| rows | distinct times | torchsurv ms | raw tensors ms | `Outcome` ms | ratio, raw | ratio, `Outcome` |")
    print("| --- " * 7 + "|")
    for n in (256, 4096, 65_536, 1_000_000):
        for distinct in (100, None):
            print(row(n, distinct, device), flush=True)
