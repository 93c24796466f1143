"""The manual's examples print what it shows, its links lead somewhere, and its lines are short."""

import re
import runpy
import shlex

import matplotlib.pyplot as plt
import pytest

from graphpde.cli import main
from tests.helpers.paths import ROOT

EXAMPLES = runpy.run_path(str(ROOT / "docs" / "examples.py"))
NUMBER = re.compile(r"(-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?)")
DURATION = re.compile(r"[\d.]+ m?s\b")
each_page = pytest.mark.parametrize(
    "page", EXAMPLES["PAGES"], ids=lambda page: str(page.relative_to(ROOT))
)


def read(output):
    """The words of an output and its numbers. Durations and the spacing differ between runs."""
    parts = NUMBER.split(DURATION.sub("", output))
    return [x.split() for x in parts[::2]], [float(x.replace(",", "")) for x in parts[1::2]]


def is_close(shown, printed):
    """Residuals and other very small numbers differ between machines."""
    return abs(shown - printed) <= 1e-4 * abs(shown) or max(abs(shown), abs(printed)) < 1e-6


@each_page
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    text = page.read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    outputs = EXAMPLES["outputs"](text)
    plt.close("all")
    for example, output in zip(EXAMPLES["EXAMPLE"].finditer(text), outputs, strict=True):
        (words, numbers), (printed_words, printed) = read(example["output"] or ""), read(output)
        assert words == printed_words, output
        assert all(map(is_close, numbers, printed)), output


def test_the_readme_command_draws_its_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = re.search(r"bin/graphpde (.*)", (ROOT / "README.md").read_text("utf-8"))[1]
    assert main(shlex.split(words)) == 0
    assert list(tmp_path.glob("*.png"))


@each_page
def test_links_lead_to_a_file(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
        assert (page.parent / target).exists()


@each_page
def test_lines_are_wrapped_at_100_columns(page):
    lines = page.read_text("utf-8").splitlines()
    assert not [x for x in lines if len(x) > 100 and not x.startswith(("|", "![", "python3 -m"))]
