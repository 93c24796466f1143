"""Run the manual's examples, and store their outputs and pictures in the pages.

An example is a ``python`` block, or an ``sh`` block of ``graphpde`` commands. What it prints stands
in a ``text`` block right after it. Give the pages to refresh as arguments, or none for all.
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
from pathlib import Path

import numpy as np

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]
EXAMPLE = re.compile(
    r"(?P<source>```(?P<language>python|sh(?=\ngraphpde ))\n(?P<code>.*?)```\n)"
    r"(?:\n```text\n(?P<output>.*?)```\n)?",
    re.S,
)


def outputs(text: str) -> list[str]:
    """Run the examples of a page in the current folder, and return what each prints."""
    from graphpde.cli import main

    names: dict[str, object] = {}
    found = []
    for example in EXAMPLE.finditer(text):
        defaults = np.printoptions(precision=8, threshold=1000)  # importing WNTR changes them
        with defaults, contextlib.redirect_stdout(io.StringIO()) as printed:
            if example["language"] == "python":
                exec(example["code"], names)
            else:
                for command in example["code"].replace("\\\n", " ").splitlines():
                    if main(shlex.split(command, comments=True)[1:]):
                        raise RuntimeError(f"this command has failed: {command}")
        found.append("".join(f"{x.rstrip()}\n" for x in printed.getvalue().splitlines()))
    return found


def refresh(page: Path) -> None:
    """Store the outputs of a page, and the pictures that it both draws and shows."""
    from PIL import Image

    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        blocks = iter([x and f"\n```text\n{x}```\n" for x in outputs(text)])
        for name in filter(Path.exists, map(Path, re.findall(r"images/([\w.]+)\)", text))):
            picture = Image.open(name).convert("RGB")
            picture.thumbnail((900, 900), Image.Resampling.LANCZOS)
            small = picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
            small.save(DOCS / "images" / name, optimize=True)
    page.write_text(EXAMPLE.sub(lambda x: x["source"] + next(blocks), text), "utf-8")


if __name__ == "__main__":
    import matplotlib

    matplotlib.use("agg")
    for page in [Path(x).resolve() for x in sys.argv[1:]] or PAGES:
        refresh(page)
