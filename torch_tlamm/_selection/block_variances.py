"""How much of the log-hazard each block of columns may explain, by the marginal likelihood of ridge.

Block b has the kernel K_b, the Gram matrix of its standardised columns over their number. The log-hazards have the
prior covariance K = sum of v_b K_b. Each step expands the log-likelihood to second order, as Laplace's approximation
does, and moves log v by the average information.
"""

import numpy as np
import torch

from .._cox import kernels
from .._cox.outcome import Outcome, risk_sets_of
from .._inputs.checks import Array, to_numpy, to_tensor

_SIGNAL_VARIANCE = 0.3  # of the true log-hazards, as is usual in tumour cohorts; blocks share it by their sizes
_CLINICAL_VARIANCE = 0.1  # what the small blocks are expected to explain together...
_FEW_COLUMNS = 20  # ...which are those of at most so many columns
_PRIOR_DEVIATION = 1.5  # of log v
_FLAT_VARIANCE = 10.0  # of an unpenalised column's effect
_MOST_STEPS = 10
_LONGEST_STEP = 1.0  # in log v
_SETTLED = 0.05  # a step in log v, or in the log-hazards' root mean square, that changes no prediction to speak of
_LONGEST_REACH = 4.0  # of a Newton step in any log-hazard


def expected_variances(sizes: Array) -> Array:
    """Return the prior's centre for blocks of these numbers of columns."""
    is_small = sizes <= _FEW_COLUMNS
    return np.maximum(_SIGNAL_VARIANCE * sizes / sizes.sum(), _CLINICAL_VARIANCE * is_small / max(is_small.sum(), 1))


def block_variances(
    block_kernels: Array, sizes: Array, unpenalised: Array, outcome: Outcome, offset: Array, ties: str
) -> Array:
    """Return each block's v, for (blocks, n, n) kernels and (columns, n) unpenalised columns of variance 1."""
    sets = risk_sets_of(outcome).with_ties(ties)
    centre = np.log(expected_variances(sizes))
    logs = centre.copy()
    if not len(sets.events):
        return np.exp(logs)
    unit = sets.share.mean()  # so that the weights' scale does not matter
    stacked = to_tensor(block_kernels).double()
    flat = _FLAT_VARIANCE * to_tensor(unpenalised).T @ to_tensor(unpenalised)
    identity = np.eye(len(offset))
    scores = np.zeros(len(offset))
    for _ in range(_MOST_STEPS):
        multiply = kernels.hessian_products(sets, scores + offset)
        if multiply is None:
            break
        variances = to_tensor(np.exp(logs))
        prior = torch.tensordot(variances, stacked, 1) + flat
        hessian = multiply(identity) / unit
        target = hessian @ scores - kernels.evaluate(sets, scores + offset, with_gradient=True)[1] / unit
        system = to_tensor(identity + multiply(to_numpy(prior)).T / unit)
        solved = torch.linalg.solve(system, to_tensor(np.column_stack([hessian, target])))
        precision = solved[:, :-1]  # the inverse of K plus the Hessian's inverse
        row_weights = solved[:, -1]
        parts = variances[:, None] * (stacked @ row_weights)
        traces = variances * (stacked.flatten(1) @ precision.flatten())
        slope = to_numpy(parts @ row_weights - traces) / 2 - (logs - centre) / _PRIOR_DEVIATION**2
        information = to_numpy(parts @ precision @ parts.T) / 2 + np.eye(len(logs)) / _PRIOR_DEVIATION**2
        step = np.linalg.solve(information, slope).clip(-_LONGEST_STEP, _LONGEST_STEP)
        move = to_numpy(prior @ row_weights) - scores
        logs += step
        scores += move * _LONGEST_REACH / max(np.abs(move).max(), _LONGEST_REACH)
        if max(np.abs(step).max(), move.std()) < _SETTLED:
            break
    return np.exp(logs)
