"""Make the meshes in this folder. Needs the habitat extra.

python meshes/make_meshes.py                        # from tasmania.geojson as it stands
python meshes/make_meshes.py countries-10m.json     # cut tasmania.geojson out of world-atlas first
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyogrio
import shapely

import femtaxis as ft

HERE = Path(__file__).parent
CREDIT = "Natural Earth 1:10m (public domain), from the npm package world-atlas 2.0.2"


def write_geojson(path, shapes, **members):
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": shapely.geometry.mapping(shape)}
        for name, shape in shapes.items()
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", **members, "features": features}) + "\n")


def cut_out_tasmania(atlas):
    """Write the one polygon of Australia that holds the middle of Tasmania."""
    geometries = pyogrio.raw.read(atlas, layer="countries", where="name = 'Australia'")[2]
    parts = shapely.get_parts(shapely.from_wkb(geometries))
    (island,) = parts[shapely.contains_xy(parts, 146.6, -42.0)]
    island = shapely.orient_polygons(shapely.transform(island, lambda points: points.round(4)))
    write_geojson(HERE / "tasmania.geojson", {"Tasmania": island}, source=CREDIT)


def blob(centre, radii, ripples):
    """Return an ellipse whose radius varies by ``amplitude * cos(k * angle + phase)`` for each ripple."""
    angle = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    radius = 1 + sum(amplitude * np.cos(k * angle + phase) for k, amplitude, phase in ripples)
    return centre + radius[:, None] * radii * np.column_stack([np.cos(angle), np.sin(angle)])


def reserve():
    """An invented reserve in kilometres: a river to the west, a road to the south, a core and two lakes."""
    y = np.linspace(20, 0, 200)
    river = np.column_stack([1.2 * np.sin(np.pi * y / 5), y])
    lakes = [
        blob((8.5, 13), (3, 2), [(2, 0.12, 1), (3, 0.15, 0)]),
        blob((22.5, 5), (2.6, 1.7), [(3, 0.12, 2), (4, 0.06, 0)]),
    ]
    land = shapely.Polygon([*river, (30, 0), (32, 11), (25, 19), (12, 22)], lakes)
    core = shapely.Polygon(blob((19, 12.5), (5, 3.8), [(3, 0.08, 1)]))
    with tempfile.TemporaryDirectory() as folder:
        outline = Path(folder, "reserve.geojson")
        write_geojson(outline, {"buffer": land, "core": core})
        domain = ft.domains.read(outline, size=0.4, crs="none")
    outer = domain.boundaries["outer"]
    x, y = domain.points[outer].mean(axis=1).T
    road = y < 0.05
    bank = ~road & (x < 1.5) & (y < 20)
    boundaries = {
        "river": outer[bank],
        "road": outer[road],
        "fence": outer[~road & ~bank],
        "lakes": domain.boundaries["holes"],
    }
    return ft.Domain(domain.points, domain.cells, boundaries=boundaries, regions=domain.regions)


def lake_basin():
    """An invented lake with two deeps. It is far deeper than a real one, so that its cells are not flat."""
    surface = ft.domains.polygon(blob((0, 0), (6, 3.5), [(2, 0.1, 0), (3, 0.12, 1)]), size=0.3)
    depth = "0.5 + 1.6*exp(-((x + 2)**2 + y**2)/6) + 1.1*exp(-((x - 3)**2 + (y + 0.5)**2)/3)"
    basin = surface.extruded(depth, layers=5)
    boundaries = {name: basin.boundaries[name] for name in ("surface", "bottom", "shore")}
    return ft.Domain(basin.points, basin.cells, boundaries=boundaries)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        cut_out_tasmania(sys.argv[1])
    tasmania = ft.domains.read(HERE / "tasmania.geojson", size=2)
    for name, domain in {"tasmania": tasmania, "reserve": reserve(), "lake_basin": lake_basin()}.items():
        domain.write(HERE / f"{name}.msh")
        print(f"{name}.msh: {domain}")
