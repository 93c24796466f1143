"""Import the optional libraries that only an extra installs."""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np

_EXTRAS = {"pandas": "tables", "openpyxl": "tables", "plotly": "explore", "wntr": "water"}


def optional(module: str, purpose: str, error: type[Exception] = ImportError) -> Any:
    """Import and return an optional module, or raise an `error` that says what to install."""
    package = module.partition(".")[0]
    try:
        with np.printoptions():  # WNTR would change numpy's for the user
            return importlib.import_module(module)
    except ImportError:
        extra = _EXTRAS.get(package, "geo")
        raise error(
            f"{purpose} needs {package}; pip install {package}, or graphpde's extra [{extra}]"
        ) from None
