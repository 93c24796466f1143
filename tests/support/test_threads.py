"""Limits on the number of threads are kept."""

from scipy import fft

import graphpde as gp
from graphpde.support import compiled


def test_limits_on_threads_are_kept(monkeypatch):
    asked, plain = [], fft.dstn
    monkeypatch.setattr(
        fft, "dstn", lambda *a, **k: asked.append(k.get("workers")) or plain(*a, **k)
    )
    gp.GridGraph((350, 350)).solve(1.0, dirichlet=0)
    assert set(asked) == {None}
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert compiled.thread_count() == 1
