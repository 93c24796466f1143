"""The cross-sections in SWMM's input files, whose four numbers depend on the shape."""

from __future__ import annotations

from graphpde.io.formats.pipe_network import PipeNetwork
from graphpde.io.formats.sections import Record, SectionRow, Sections, abridged

#: The shapes that follow from their height, each with its greatest width over that height.
_WIDTH_RATIOS = {
    "circular": 1.0,
    "force_main": 1.0,
    "filled_circular": 1.0,
    "egg": 2 / 3,
    "horseshoe": 1.0,
    "gothic": 0.84,
    "catenary": 0.9,
    "semielliptical": 1.0,
    "baskethandle": 0.944,
    "semicircular": 1.64,
}
#: The meanings of Geom2, Geom3 and Geom4, as far as a shape uses them. Geom1 is the height.
_PARAMETERS = {
    "force_main": ("force_main_roughness",),
    "filled_circular": ("sediment_depth",),
    "rect_closed": ("width",),
    "rect_open": ("width", "sidewalls_removed"),
    "trapezoidal": ("width", "left_slope", "right_slope"),
    "triangular": ("width",),
    "parabolic": ("width",),
    "power": ("width", "exponent"),
    "rect_triangular": ("width", "triangle_height"),
    "rect_round": ("width", "bottom_radius"),
    "modbaskethandle": ("width", "top_radius"),
    "horiz_ellipse": ("width", "size_code"),
    "vert_ellipse": ("width", "size_code"),
    "arch": ("width", "size_code"),
}
#: The shapes that another section defines by name. Each has the attribute that stores the name, and
#: the index of the name in the row.
_REFERENCES = {"custom": ("shape_curve", 3), "irregular": ("transect", 2), "street": ("street", 2)}
_SHAPES = (*{**_WIDTH_RATIOS, **_PARAMETERS, **_REFERENCES}, "dummy")
_CIRCULAR = ("circular", "force_main", "filled_circular")
_NOTES = {
    "left_slope": "the 'width' of these trapezoids is that of the bottom",
    "sediment_depth": "the 'height' of these filled circles includes their 'sediment_depth'",
    "size_code": "SWMM takes the height and width of these from its table for their 'size_code', "
    "which was not applied",
    "shape_curve": "these have no 'width', since their 'shape_curve' was not read",
    "transect": "these have no 'height' and 'width', since their 'transect' was not read, from "
    "which SWMM also takes their roughness",
    "street": "these have no 'height' and 'width', since their 'street' was not read, from which "
    "SWMM also takes their roughness",
}


def read_cross_sections(network: PipeNetwork, is_metric: bool) -> None:
    """Give each link the attributes of its last row in [XSECTIONS]."""
    sections = network.sections
    rows = {network.key(row.words[0]): row for row, _ in network.about("xsections", network.links)}
    for key, row in rows.items():
        link = network.links[key]
        link |= _geometry(sections, row)
        if link["type"] == "conduit":
            link["barrels"] = 1.0
            if link["shape"] not in ("irregular", "street"):
                numbers = sections.numbers(row, 6, (), ("barrels", "culvert_code"))
                link |= {name: number for name, number in numbers.items() if number}
    conduits = [link for link in network.links.values() if link["type"] == "conduit"]
    for name, note in _NOTES.items():
        if ids := [link["id"] for link in conduits if name in link]:
            sections.file.notes.append(f"{note}: {abridged(ids)}")
    if any("force_main_roughness" in link for link in conduits):
        meaning = "Hazen-Williams's C"
        if sections.option("FORCE_MAIN_EQUATION", ("H-W", "D-W")) == "D-W":
            meaning = f"Darcy-Weisbach's height in {'mm' if is_metric else 'inches'}"
        sections.file.notes.append(f"the attribute 'force_main_roughness' is {meaning}")


def _geometry(sections: Sections, row: SectionRow) -> Record:
    """Return the shape of a cross-section, and the dimensions that its row gives."""
    shape = sections.choice(row, 1, "the shape", _SHAPES)
    record: Record = {"shape": shape}
    if shape not in ("irregular", "street", "dummy"):
        record |= sections.numbers(row, 2, ["height"], _PARAMETERS.get(shape, ()))
    if shape in _REFERENCES:
        name, place = _REFERENCES[shape]
        record[name] = row.word(place)
    if shape in _WIDTH_RATIOS:
        record["width"] = _WIDTH_RATIOS[shape] * record["height"]
    if shape in _CIRCULAR:
        record["diameter"] = record["height"]
    if "size_code" in _PARAMETERS.get(shape, ()) and not record.get("width"):
        return {"shape": shape, "size_code": record["height"]}  # Geom1 is then the code
    for name in ("size_code", "sidewalls_removed"):
        if record.get(name) == 0:
            del record[name]
    return record
