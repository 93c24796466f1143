"""A few adjoints that give the misfit's curvature by every candidate's inflow at once.

The Hessian is SᵀWS, where S leads from the inflows to what is observed. For random signs z, the
rows zᵀW^½S make a matrix B with BᵀB near that (Halko, Martinsson and Tropp, 2011). If few values
are observed, each has a row of its own, and BᵀB is the Hessian.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from graphpde.equations.base import StateEquation
from graphpde.objectives.reduced import ReducedObjective
from graphpde.support.arrays import Array


def sketch(
    objective: ReducedObjective, rows: int, exact: int, stiffness: Array | None = None
) -> Array:
    """Return a matrix B for which BᵀB approximates the misfit's Hessian by the inflows.

    B has `rows` random rows. If at most `exact` values are observed, it has one row for each of
    them instead, and BᵀB is exact.

    A `stiffness` at each step and node is a further curvature by the state.
    """
    equation = objective.equation
    weights = equation.step_weights * _lumped_mass(equation)
    weights = equation.on_solves(weights if stiffness is None else weights + stiffness)
    parts = [sparse.diags_array(np.sqrt(weights.ravel()), format="csr")]
    for form in objective.quadratics:
        parts.append(sparse.diags_array(np.sqrt(form.weight.diagonal())) @ form.on_states)
    root = sparse.vstack(parts, "csr")
    root.eliminate_zeros()
    root = root[np.diff(root.indptr) > 0]
    if (count := root.shape[0]) <= max(rows, exact):
        probes = iter(np.eye(count))
    else:
        rng = np.random.default_rng(0)
        probes = ((2.0 * rng.integers(2, size=count) - 1) / np.sqrt(rows) for _ in range(rows))
    found = [equation.backward((probe @ root).reshape(weights.shape)) for probe in probes]
    return np.reshape(found, (-1, equation.n_controls))


def _lumped_mass(equation: StateEquation) -> Array:
    """Return the misfit's weight of each node that the equation keeps."""
    terms = equation.data.terms
    if not terms.observe.any():
        return np.zeros(equation.numbering.size)
    system = equation.assembly.nodes().system
    if equation.time and equation.is_condensed:  # one short step does not reach far into an edge
        system = equation.space.condense(replace(terms, potential=0 * terms.potential))
    return abs(system.mass @ np.ones(system.size))
