"""The site is built from the root of the project, so that links work in the plain files too."""

import shutil
from pathlib import Path
from typing import Any

project = html_title = "graphpde"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = [
    "*.md",
    "docs/**.md",
    "docs/*.rst",
    "datasets/*.md",
    "tutorials/*.md",
    "tutorials/*.ipynb",
]
exclude_patterns = [".*", "build"]
html_theme = "furo"
html_static_path = html_css_files = ["site.css"]
html_show_copyright = html_copy_source = False
highlight_language = "none"
default_role = "code"
nb_execution_mode = "off"
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "exclude-members": "topology, from_values"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False

#: For some pages, those below them in the menu, by caption.
MENU = {
    "README": {
        "Start": "/docs/introduction /docs/installing /tutorials/README",
        "Guides": "/docs/guides/water /docs/guides/neurons /docs/guides/streets "
        "/docs/guides/vibrations /docs/guides/networks /docs/guides/epidemics",
        "Topics": "/docs/graphs /docs/grids-and-meshes /docs/files /docs/pipe-files "
        "/docs/equations /docs/time "
        "/docs/nonlinear /docs/systems /docs/control /docs/sparsity /docs/space-time /docs/sweeps "
        "/docs/calibration /docs/pictures /docs/command-line",
        "Methods": "/docs/solvers /docs/benchmarks /docs/papers",
        "Reference": "/docs/keywords /docs/api /docs/reference /datasets/README",
        "The project": "/docs/release-notes /CONTRIBUTING /docs/architecture",
    },
    "tutorials/README": {"": "*"},
    "docs/papers": {"": "published/*"},
    "datasets/README": {"": "*"},
}


def add_menu(app: Any, page: str, source: list[str]) -> None:
    for caption, pages in MENU.get(page, {}).items():
        options = ":hidden:\n" + (f":caption: {caption}\n" if caption else ":glob:\n")
        source[0] += "\n```{toctree}\n" + options + "\n" + "\n".join(pages.split()) + "\n```\n"


def add_front_page(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    app.connect("source-read", add_menu)
    app.connect("build-finished", add_front_page)
