"""A project in EPANET 2.2's toolkit, the library that WNTR ships, and its run of the hydraulics."""

from __future__ import annotations

import ctypes
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from graphpde.io.foreign import refuse_epanet_binary
from graphpde.io.source import Source
from graphpde.support.arrays import Array
from graphpde.support.errors import GraphError, ProblemError, listing, logger
from graphpde.support.extras import optional

FOOT = 0.3048
_DURATION, _HYDRAULIC_STEP, _REPORT_STEP, _REPORT_START = 0, 1, 5, 6
_UNBALANCED, _NEGATIVE_PRESSURE = 1, 6
_HEADER = 32  # bytes of the file of hydraulics
_lock = threading.Lock()  # the toolkit parses files with a function that threads share


class Run(NamedTuple):
    """EPANET's hydraulic steps. Row k holds from ``times[k]`` to ``times[k + 1]``, in m³/s."""

    times: Array
    flows: Array
    demands: Array


class Project:
    """An open EPANET project. Its methods take the toolkit's names, and count from 1 as it does."""

    def __init__(self, library: Any, folder: Path) -> None:
        self._library = library
        self._folder = folder
        self._handle = ctypes.c_void_p()
        library.EN_createproject(ctypes.byref(self._handle))

    def code(self, name: str, *arguments: Any) -> int:
        """Call a function of the toolkit, and return its code of an error or a warning."""
        return int(getattr(self._library, f"EN_{name}")(self._handle, *arguments))

    def get(self, name: str, kinds: str, *arguments: int) -> list[Any] | None:
        """Return a getter's results, or None if it has none. `kinds` has a letter for each.

        The letters are ``d`` for a double, ``i`` for an int, ``l`` for a long and ``s`` for text.
        """
        makers: dict[str, Any] = {"d": ctypes.c_double, "i": ctypes.c_int, "l": ctypes.c_long}
        results = [ctypes.create_string_buffer(260) if x == "s" else makers[x]() for x in kinds]
        if self.code(f"get{name}", *arguments, *map(ctypes.byref, results)):
            return None
        values = (x.value for x in results)
        return [x.decode("utf-8", "replace") if isinstance(x, bytes) else x for x in values]

    def one(self, name: str, kind: str, *arguments: int) -> Any:
        """Return the one result of a getter, or None."""
        results = self.get(name, kind, *arguments)
        return results and results[0]

    @property
    def duration(self) -> int:
        """The duration that the input asks for, in seconds."""
        return int(self.one("timeparam", "l", _DURATION))

    def run(self, duration: int, step: int) -> Run:
        """Solve the hydraulics in steps of at most `step` seconds."""
        settings = {_DURATION: duration, _REPORT_START: 0}
        settings |= {
            x: min(self.one("timeparam", "l", x), step) for x in (_REPORT_STEP, _HYDRAULIC_STEP)
        }
        for name, value in settings.items():
            self.code("settimeparam", name, ctypes.c_long(value))
        self._check(self.code("openH") or self.code("initH", 1), 0)
        now, length = ctypes.c_long(), ctypes.c_long(1)
        low_pressures = []
        while length.value and now.value + length.value < duration + 1:
            code = self.code("runH", ctypes.byref(now))
            if now.value < duration:
                self._check(code, now.value)
                low_pressures += [now.value] * (code == _NEGATIVE_PRESSURE)
            self._check(self.code("nextH", ctypes.byref(length)), now.value)
        self.code("closeH")
        if low_pressures:
            logger.warning(
                f"EPANET found negative pressures, first at {clock(low_pressures[0])}; it meets "
                "the demands all the same, so check the model"
            )
        return self._saved(duration)

    def complaints(self) -> str:
        """Return the errors in EPANET's report."""
        copy = self._folder / "copy.txt"
        self.code("copyreport", bytes(copy))
        text = copy.read_text("utf-8", "replace") if copy.exists() else ""
        found = re.findall(r"Error (?!200)\d+:.*(?:\n(?! *Error).*\S.*)?", text)
        return "; ".join(" ".join(x.split()) for x in found[:3])

    def _check(self, code: int, time: int) -> None:
        if code == _UNBALANCED:
            raise ProblemError(
                f"EPANET's hydraulics do not balance at {clock(time)}; allow more TRIALS in the "
                "model, give a shorter step, or check its valves and controls around that time"
            )
        if code >= 100:
            text = ctypes.create_string_buffer(260)
            self._library.EN_geterror(code, text, 255)
            reason = self.complaints() or text.value.decode("utf-8", "replace")
            raise ProblemError(
                f"EPANET's hydraulics failed at {clock(time)} ({reason}); correct the model until "
                "it runs in EPANET"
            )

    def _saved(self, duration: int) -> Run:
        """Read the file of hydraulics, which always counts in cubic feet per second."""
        path = self._folder / "run.hyd"
        nodes, links = np.fromfile(path, np.int32, 4)[2:]
        layout = np.dtype(
            [
                ("time", np.int32),
                ("at_nodes", np.float32, (2, nodes)),  # the demands and the heads
                ("at_links", np.float32, (3, links)),  # the flows, the statuses and the settings
                ("length", np.int32),
            ]
        )
        rows = np.fromfile(
            path, layout, (path.stat().st_size - _HEADER) // layout.itemsize, offset=_HEADER
        )
        rows = rows[: np.searchsorted(rows["time"], duration)]
        end = int(rows["time"][-1] + rows["length"][-1]) if len(rows) else 0
        flows, demands = (FOOT**3 * rows[x][:, 0].astype(float) for x in ("at_links", "at_nodes"))
        if end < duration or not np.isfinite(flows.sum() + demands.sum()):
            raise ProblemError(
                f"EPANET's hydraulics stopped at {clock(end)}, or gave flows that are not "
                "numbers; correct the model until it runs in EPANET"
            )
        return Run(np.append(rows["time"], duration), flows, demands)


def clock(seconds: float) -> str:
    """Return a time as EPANET writes it."""
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02} h"


@contextmanager
def opened(model: Any) -> Iterator[Project]:
    """Open a WNTR model or an input file in EPANET, with all of its files in a temporary folder."""
    wntr = optional("wntr", "gp.hydraulics")
    library = wntr.epanet.toolkit.ENepanet(version=2.2).ENlib
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        path = folder / "run.inp"
        if isinstance(model, wntr.network.WaterNetworkModel):
            wntr.network.write_inpfile(model, str(path), model.options.hydraulic.inpfile_units)
            file, what = Source.open(path), "the model"
            _warn_of_mass_sources(model)
        else:
            file, what = Source.open(model), None
            refuse_epanet_binary(file)
        text = re.split(r"(?im)^[ \t]*\[END", file.text.replace("\r\n", "\n").replace("\r", "\n"))[
            0
        ]
        text = re.sub(r"(?im)^[ \t]*HYDR\w*[ \t]+(USE|SAVE)\b.*", "", text)
        saving = f'[OPTIONS]\nHYDRAULICS SAVE "{folder / "run.hyd"}"'
        path.write_text(f"{text}\n{saving}\n[REPORT]\nSUMMARY NO\n[END]\n", "utf-8")
        project = Project(library, folder)
        try:
            with _lock:
                code = project.code("open", bytes(path), bytes(folder / "run.rpt"), b"")
            if code >= 100:
                reason = project.complaints() or f"its error {code}"
                advice = f"({reason}); correct it until it opens in EPANET 2.2"
                if what:
                    raise GraphError(f"EPANET cannot read {what} {advice}")
                raise file.error(f"EPANET cannot read it {advice}")
            yield project
        finally:
            project.code("close")
            project.code("deleteproject")


def _warn_of_mass_sources(model: Any) -> None:
    """Warn of mass sources that WNTR's reader has made, since it takes them for concentrations."""
    sources = [x for name, x in model.sources() if re.fullmatch(r"INP\d+", name)]
    if nodes := [x.node_name for x in sources if x.source_type.upper() == "MASS"]:
        logger.warning(
            f"WNTR may have read the mass sources at {listing(nodes)} in the wrong unit, 60,000 "
            "times too strong; pass the path of the .inp file, or check their strengths in kg/s"
        )
