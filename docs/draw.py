"""Run the manual's examples, and keep the pictures that its pages show."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parent

if __name__ == "__main__":
    matplotlib.use("agg")
    for page in (DOCS.parent / "README.md", *DOCS.rglob("*.md")):
        text = page.read_text("utf-8")
        if names := re.findall(r"images/([\w.]+)\)", text):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), {})
                for name in filter(Path.exists, map(Path, names)):
                    shutil.copy(name, DOCS / "images")
