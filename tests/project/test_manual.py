"""The manual's examples run, and its links lead somewhere."""

import re
import shlex

import matplotlib.pyplot as plt
import pytest

from graphpde.cli import main
from tests.helpers.paths import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, tmp_path, monkeypatch):
    text, names = page.read_text("utf-8"), {}
    monkeypatch.chdir(tmp_path)
    for code in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(code, names)
    plt.close("all")
    for words in re.findall(
        r"(?:^|bin/)graphpde ((?:control|solve|fit|info|water) .*)", text, re.M
    ):
        assert main(shlex.split(words)) == 0
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists()


def test_the_readme_prints_what_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = re.search(r"```python\n(.*?)```", PAGES[0].read_text("utf-8"), re.S)[1]
    exec(code, {})
    assert f"# {capsys.readouterr().out}" in code
