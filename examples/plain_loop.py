"""Both stages in a plain PyTorch loop."""

import torch

import torch_tlamm as tl

X, outcome, truth = tl.data.simulate(n=300, p=1000, seed=0)
X = (X - X.mean(0)) / X.std(0, correction=0)

head = tl.CoxHead(X.shape[1]).double()
loss_fn = tl.CoxPartialLikelihood()
optimizer = tl.TLAMMOptimizer(head.parameters(), lam=0.14, penalty="mcp", history_size=20)


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    loss = loss_fn(head(X), outcome)
    loss.backward()
    return loss


while not optimizer.finished:
    optimizer.step(closure)

print(f"{optimizer.status} after {optimizer.n_steps} steps, KKT residual {optimizer.kkt_residual:.1e}")
print("selected:", head.weight.nonzero().flatten().tolist())
print("true:    ", truth.nonzero().flatten().tolist())
