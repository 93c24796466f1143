"""Compiled passes over the parts, slacks and duals of the interior-point method. See `barrier`.

`owner` has each part's quantity, `part` each slack's part, and `facing` is 1 at a lower bound and
−1 at an upper one.
"""

from __future__ import annotations

import numpy as np

from graphpde.support.arrays import Array
from graphpde.support.compiled import kernel


@kernel
def linearize(
    owner: Array, sign: Array, cost: Array, part: Array, facing: Array,
    ties: Array, parts: Array, slacks: Array, duals: Array, tie_residual: Array, compliance: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """Return each part's residual of stationarity, and its compliance 1 / Σ dual / slack.

    The parts are subtracted from `tie_residual`, and their compliances are added to `compliance`.
    """
    residual = cost.copy()
    own = np.zeros(len(owner))
    for k in range(len(part)):
        residual[part[k]] -= facing[k] * duals[k]
        own[part[k]] += duals[k] / slacks[k]
    for j in range(len(owner)):
        residual[j] -= sign[j] * ties[owner[j]]
        own[j] = 1 / own[j]
        tie_residual[owner[j]] -= sign[j] * parts[j]
        compliance[owner[j]] += own[j]
    return residual, own


@kernel
def eliminate(
    owner: Array, sign: Array, part: Array, facing: Array, slacks: Array, products: Array,
    share: float, part_residual: Array, tie_residual: Array, own: Array, stiffness: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """Return the right-hand side of each part, and each tie's step if its quantity is fixed."""
    push = share * part_residual
    ties = share * tie_residual
    for k in range(len(part)):
        push[part[k]] -= facing[k] * products[k] / slacks[k]
    for j in range(len(owner)):
        ties[owner[j]] += sign[j] * push[j] * own[j]
    for i in range(len(ties)):
        ties[i] *= stiffness[i]
    return push, ties


@kernel
def substitute(
    owner: Array, sign: Array, part: Array, facing: Array, slacks: Array, duals: Array,
    products: Array, push: Array, own: Array, ties: Array,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """Return the steps of the parts, the slacks and the duals, given the step of the ties."""
    moves, slack_steps, dual_steps = np.empty(len(owner)), np.empty(len(part)), np.empty(len(part))
    for j in range(len(owner)):
        moves[j] = (sign[j] * ties[owner[j]] - push[j]) * own[j]
    for k in range(len(part)):
        slack_steps[k] = facing[k] * moves[part[k]]
    for k in range(len(part)):
        dual_steps[k] = (products[k] - duals[k] * slack_steps[k]) / slacks[k]
    return moves, slack_steps, dual_steps


@kernel
def falls(slacks: Array, duals: Array, slack_steps: Array, dual_steps: Array) -> Array:
    """Return for each pair of slack and dual the larger of their relative decreases in a step."""
    result = np.empty(len(slacks))
    for k in range(len(slacks)):
        result[k] = -min(slack_steps[k] / slacks[k], dual_steps[k] / duals[k])
    return result


@kernel
def products_after(
    slacks: Array,
    duals: Array,
    slack_steps: Array,
    dual_steps: Array,
    length: float,
    weights: Array,
) -> Array:
    result = np.empty(len(slacks))
    for k in range(len(slacks)):
        slack, dual = slacks[k] + length * slack_steps[k], duals[k] + length * dual_steps[k]
        result[k] = slack * dual / weights[k]
    return result


@kernel
def combined(start: Array, factor: float, step: Array) -> Array:
    result = np.empty(len(start))
    for k in range(len(start)):
        result[k] = start[k] + factor * step[k]
    return result
