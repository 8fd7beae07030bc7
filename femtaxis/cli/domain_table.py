"""The table [domain] of a case file."""

from __future__ import annotations

from typing import TYPE_CHECKING

from femtaxis import domains
from femtaxis.errors import unknown

from .table import Table

if TYPE_CHECKING:
    from femtaxis.domains.domain import Domain

_SHAPES = ("interval", "rectangle", "box", "disk", "ball", "polygon")
_STEPS = ("scale", "extrude", "refine", "boundaries", "regions")
_SHAPE_KEYS = ("size", "length", "width", "height", "depth", "radius", "outline", "holes", "crs", "layer")


def build_domain(table: Table) -> Domain:
    """Read or make the domain; then scale, extrude and refine it; then name its parts."""
    source = table.one_of("file", "shape", [*_SHAPE_KEYS, *_STEPS])
    # As text, regions is the attribute of an outline that names them.
    by_attribute = source == "file" and isinstance(table.get("regions"), str)
    if source == "file":
        given = ["path"] if by_attribute else ["path", "regions"]
        domain = domains.read(
            table.input_path("file"), **table.arguments(domains.read, given, ["file", *_STEPS])
        )
    elif table["shape"] in _SHAPES:
        shape = getattr(domains, table["shape"])
        domain = shape(**table.arguments(shape, also=["shape", *_STEPS]))
    else:
        raise table.error(unknown("shape", table["shape"], _SHAPES))
    if "scale" in table:
        domain = domain.scaled(table["scale"])
    if "extrude" in table:
        extrusion = table.table("extrude")
        domain = domain.extruded(**extrusion.arguments(domain.extruded) | {"depth": extrusion.value("depth")})
    if "refine" in table:
        from femtaxis.domains.arguments import whole

        domain = domain.refined(whole(table["refine"], "refine", 0))
    for name in (boundaries := table.table("boundaries")):
        domain = domain.with_boundary(name, boundaries.text(name))
    if not by_attribute:
        for name in (regions := table.table("regions")):
            domain = domain.with_region(name, regions.text(name))
    return domain
