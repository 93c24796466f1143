"""When kernels are compiled, what the user is told, and that both ways give the same numbers."""

import os
import subprocess
import sys

import numpy as np
import pytest

SMALL = """
import logging, sys, graphpde as gp
logging.basicConfig(level=logging.INFO)
G, time = gp.datasets.star(3), gp.TimeGrid(1, 10)
print(G.solve(source=1, dirichlet=0, time=time).max())
print(G.dirichlet_control(1e-2, time=time).objective)
print(G.solve(inertia=1, initial=lambda p: 1 - p.s, dirichlet=0, time=time).max())
"""


def run(program, policy, cache=None):
    settings = {"GRAPHPDE_COMPILE": policy} | ({"NUMBA_CACHE_DIR": str(cache)} if cache else {})
    command = [sys.executable, "-c", program]
    return subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)


def test_small_problems_do_not_wait_for_the_compiler_or_for_sympy(tmp_path):
    done = run(SMALL + "assert 'sympy' not in sys.modules", "auto", tmp_path)
    assert done.returncode == 0
    assert "compiling" not in done.stderr
    assert not list(tmp_path.rglob("*.nbc"))


@pytest.mark.campaign
def test_compiling_is_announced_and_changes_no_result(tmp_path):
    compiled, plain = (run(SMALL, policy, tmp_path) for policy in ("always", "never"))
    assert "compiling" in compiled.stderr
    np.testing.assert_allclose(
        *(np.array(x.stdout.split(), float) for x in (compiled, plain)), 1e-13
    )
    assert "compiling" not in run(SMALL, "always", tmp_path).stderr


def test_an_unknown_policy_is_refused():
    assert "GRAPHPDE_COMPILE" in run(SMALL, "sometimes").stderr.splitlines()[-1]
