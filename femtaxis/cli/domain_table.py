"""The table [domain] of a case file."""

from femtaxis import domains
from femtaxis.domains.domain import Domain
from femtaxis.support.arguments import check_flags, whole
from femtaxis.support.errors import unknown

from .section import Section

_SHAPES = ("interval", "rectangle", "box", "disk", "ball", "polygon")
_STEPS = ("scale", "extrude", "refine", "boundaries", "regions", "periodic", "deform")
_SHAPE_KEYS = ("length", "width", "height", "depth", "radius", "outline", "holes")
_FILE_KEYS = ("size", "crs", "layer", "weld")


def build_domain(table: Section) -> Domain:
    """Read or make the domain; then scale, extrude and refine it; name its parts, join walls, deform it."""
    named_by_file = []
    if table.one_of("file", "shape", [*_FILE_KEYS, *_SHAPE_KEYS, *_STEPS]) == "file":
        table.allow(["file", *_FILE_KEYS, *_STEPS])
        # As texts, these two are options of the reader: an attribute of an outline, and a file of facets.
        named_by_file = [key for key in ("regions", "boundaries") if isinstance(table.get(key), str)]
        options = {key: table[key] for key in (*_FILE_KEYS, *named_by_file) if key in table}
        if "boundaries" in options:
            options["boundaries"] = table.input_path("boundaries")
        domain = domains.read(table.input_path("file"), **options)
    elif table["shape"] in _SHAPES:
        shape = getattr(domains, table["shape"])
        domain = shape(**table.arguments(shape, also=["shape", *_STEPS]))
    else:
        raise table.error(unknown("shape", table["shape"], _SHAPES))
    if "scale" in table:
        domain = domain.scaled(table["scale"])
    deformations = table.tables("deform")
    for each in deformations:
        if each.get("outline"):
            domain = _deformed(domain, each)
    if "extrude" in table:
        extrusion = table.table("extrude")
        domain = domain.extruded(**extrusion.arguments(domain.extruded) | {"depth": extrusion.value("depth")})
    if "refine" in table:
        domain = domain.refined(whole(table["refine"], "refine", 0))
    for key, method in ("boundaries", "with_boundary"), ("regions", "with_region"):
        if key not in named_by_file:
            for name in (conditions := table.table(key)):
                domain = getattr(domain, method)(name, conditions.text(name))
    for pair in _joined_pairs(table):
        domain = domain.periodic(*pair)
    for each in deformations:
        if not each.get("outline"):
            domain = _deformed(domain, each)
    return domain


def _deformed(domain: Domain, table: Section) -> Domain:
    check_flags(outline=table.get("outline"))
    return domain.deformed(**table.arguments(domain.deformed, also=["outline"]))


def _joined_pairs(table: Section) -> list[list[str]]:
    given = table.get("periodic", [])
    is_one = isinstance(given, list) and given and not isinstance(given[0], list)
    pairs = given if isinstance(given, list) and not is_one else [given]
    if not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs):
        raise table.error(
            f'periodic must be pairs of boundaries, such as [["left", "right"]], not {given!r:.60}.'
        )
    return pairs
