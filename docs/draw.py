"""Run the manual's examples, and keep the pictures that its pages show."""

import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image

DOCS = Path(__file__).resolve().parent

if __name__ == "__main__":
    matplotlib.use("agg")
    for page in (DOCS.parent / "README.md", *DOCS.rglob("*.md")):
        text = page.read_text("utf-8")
        if names := re.findall(r"images/([\w.]+)\)", text):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), {})
                for name in filter(Path.exists, map(Path, names)):
                    picture = Image.open(name).convert("RGB")
                    picture.thumbnail((900, 900), Image.Resampling.LANCZOS)
                    small = picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
                    small.save(DOCS / "images" / name, optimize=True)
