"""The second derivatives of the reactions, for the optimizer's quadratic models."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from graphpde.equations.base import StateEquation
from graphpde.equations.nonlinear.reaction import Reaction
from graphpde.support.arrays import Array


def reaction_hessian(
    equation: StateEquation, states: Array, adjoints: Array, concave: float
) -> sparse.csr_array:
    """Return the reactions' part of the Lagrangian's Hessian by the flat states of all solves.

    Where it is negative, only the share `concave` of it is kept.
    """
    data = equation.data
    stages = equation.at_stages(states)
    total = sparse.csr_array((states.size, states.size))
    for law in data.laws.values():
        blocks = []
        for system, numbers in data.systems():
            for n in numbers.tolist():
                reaction = Reaction.in_system(law, data.solve_times[n], system)
                blocks.append(reaction.hessian(stages[n], adjoints[n], concave))
        total += equation.tau * _along_diagonal(blocks)
    if (derivative := equation.stage_derivative()) is None:
        return total
    return sparse.csr_array(derivative.T @ total @ derivative)


def _along_diagonal(blocks: list[sparse.csr_array]) -> sparse.csr_array:
    """Return the block diagonal matrix of some matrices with one pattern."""
    first, count = blocks[0], len(blocks)
    shifts = np.arange(count)[:, None]
    starts = np.append(first.indptr[:-1] + first.nnz * shifts, first.nnz * count)
    columns = (first.indices + first.shape[0] * shifts).ravel()
    values = np.concatenate([block.data for block in blocks])
    return sparse.csr_array((values, columns, starts), (count * first.shape[0],) * 2)
