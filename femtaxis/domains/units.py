"""Change the unit of a coordinate system, so that it follows a domain that is scaled.

This edits the WKT as text, because scaling a mesh must work without pyproj.
"""

import re

from .crs import parse

_AXES = "CS[Cartesian"
_CODE = re.compile(r',\s*ID\["[^"]*",[^\[\]]*\]')
_UNIT = re.compile(r'LENGTHUNIT\["[^"]*",\s*([^,\]]+)')


def with_unit_divided(wkt: str, factor: float) -> str:
    """Return the projected system in which every place has ``factor`` times its coordinates in ``wkt``."""
    if factor == 1:
        return wkt
    if _AXES not in wkt:
        wkt = parse(wkt).to_wkt()
    # Only the axes change: other lengths belong to the ellipsoid, the projection or a datum shift.
    projection, marker, rest = wkt.partition(_AXES)
    axes, target, shift = rest.partition("TARGETCRS")
    # With its old code, other programs would take the result for the unscaled system.
    axes = _UNIT.sub(lambda unit: _length_unit(float(unit[1]) / factor), _CODE.sub("", axes))
    return projection + marker + axes + target + shift


def _length_unit(metres: float) -> str:
    name = {1.0: "metre", 1000.0: "kilometre"}.get(metres, f"{metres:.15g} m")
    return f'LENGTHUNIT["{name}",{metres!r}'
