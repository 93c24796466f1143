"""The manual's examples run, and the layers keep their order."""

import ast
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from graphpde.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
LAYERS = "topology, linalg, spaces, fields plotting, equations, control, graphs, datasets io, cli"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, tmp_path, monkeypatch):
    text, names = page.read_text("utf-8"), {}
    monkeypatch.chdir(tmp_path)
    (tmp_path / "datasets").symlink_to(ROOT / "datasets")
    for code in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(code, names)
    plt.close("all")
    for words in re.findall(r"(?:^|bin/)graphpde ((?:control|solve|info) .*)", text, re.M):
        assert main(shlex.split(words)) == 0
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists()


def imported_layers(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom | ast.Import):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (f"{prefix}{alias.name}".split(".") for alias in node.names)
            yield from (name[1] for name in names if name[0] == "graphpde" and name[1:])


def test_imports_point_down():
    forms = "from graphpde import control\nimport graphpde.io.saved\nfrom graphpde.cli import main"
    assert list(imported_layers(forms)) == ["control", "io", "cli"]
    height = {name: i for i, names in enumerate(LAYERS.split(",")) for name in names.split()}
    for path in (ROOT / "graphpde").rglob("*.py"):
        if path.parent.name == "graphpde" and path.name.startswith("__"):
            continue
        own = height.get(path.relative_to(ROOT).parts[1], -1)
        for used in imported_layers(path.read_text("utf-8")):
            assert height.get(used, -1) <= own, (path, used)
