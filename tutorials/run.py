"""Execute the tutorials, and fail if one of them does."""

from __future__ import annotations

import argparse
import base64
import io
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from nbformat import NotebookNode
from PIL import Image, ImageOps

HERE = Path(__file__).resolve().parent
SECONDS_PER_CELL = 300  # the first run compiles
LARGEST_FILE = 150_000


def execute(notebook: NotebookNode) -> None:
    """Run all cells in a new kernel, in an empty folder."""
    environment = dict(os.environ)
    for name in ("MPLBACKEND", "GRAPHPDE_DATA"):  # figures are inline, and no data is needed
        environment.pop(name, None)
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(
            notebook,
            timeout=SECONDS_PER_CELL,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": folder}},
            extra_arguments=["--log-level=ERROR"],
        )
        client.execute(env=environment)


def tidy(notebook: NotebookNode) -> None:
    """Drop what belongs to this run or this machine, and shrink the pictures."""
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    notebook.metadata = {"kernelspec": kernel, "language_info": {"name": "python"}}
    for cell in notebook.cells:
        cell.metadata = {}
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
            for output in cell.outputs:
                if "image/png" in output.get("data", {}):
                    output.data["image/png"] = with_palette(output.data["image/png"])


def with_palette(encoded: str) -> str:
    """The same picture in 256 colours, which takes about a third of the space."""
    picture = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    small = picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    small.save(packed := io.BytesIO(), "png", optimize=True)
    return base64.b64encode(packed.getvalue()).decode()


def thumbnail(notebook: NotebookNode) -> Image.Image:
    """The first picture, for the gallery."""
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
    encoded = next(x.data["image/png"] for x in outputs if "image/png" in x.get("data", {}))
    picture = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    return ImageOps.pad(picture, (330, 170), Image.Resampling.LANCZOS, "white").quantize(128)


def run(path: Path, store: bool) -> str | None:
    """What went wrong with a notebook, if anything did."""
    notebook = nbformat.read(path, as_version=4)
    try:
        execute(notebook)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return str(error)
    if store:
        tidy(notebook)
        content = (nbformat.writes(notebook) + "\n").encode()
        if len(content) > LARGEST_FILE:
            return f"it would take {len(content):,} bytes, and the limit is {LARGEST_FILE:,}"
        path.write_bytes(content)
        thumbnail(notebook).save(HERE / "images" / f"{path.stem}.png", optimize=True)
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all")
    parser.add_argument("--store", action="store_true", help="write the outputs back")
    arguments = parser.parse_args()
    paths = arguments.notebooks or sorted(HERE.glob("*.ipynb"))
    for path in paths:
        if not path.is_file():
            parser.error(f"there is no notebook {path}")

    failed = False
    for path in paths:
        start = time.perf_counter()
        if (problem := run(path, arguments.store)) is None:
            print(f"{path.name}: {time.perf_counter() - start:.1f} s", flush=True)
        else:
            print(f"{path.name} failed: {problem}", file=sys.stderr, flush=True)
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
