"""Parameters that run only under ``pytest -m campaign``."""

import pytest


def in_campaign(*values):
    """One case of a parametrized test, which the default run leaves out."""
    return pytest.param(*values, marks=pytest.mark.campaign)


def keep_first(count, cases):
    """All cases, of which the default run takes the first `count`. A tuple is several arguments."""
    cases = list(cases)
    rest = [case if isinstance(case, tuple) else (case,) for case in cases[count:]]
    return cases[:count] + [in_campaign(*case) for case in rest]
