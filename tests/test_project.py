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


def test_imports_point_down():
    height = {name: i for i, names in enumerate(LAYERS.split(",")) for name in names.split()}
    for path in (ROOT / "graphpde").rglob("*.py"):
        if path.parent.name == "graphpde" and path.name.startswith("__"):
            continue
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("graphpde."):
                used = node.module.split(".")[1]
                assert height.get(used, -1) <= height.get(path.relative_to(ROOT).parts[1], -1), (
                    path,
                    used,
                )
