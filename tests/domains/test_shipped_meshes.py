import json
from pathlib import Path

import numpy as np
import pytest

import femtaxis as ft

MESHES = Path(__file__).parents[2] / "meshes"


def test_tasmania_has_the_area_of_its_outline():
    outline = json.loads((MESHES / "tasmania.geojson").read_text())["features"][0]["geometry"]
    lon, lat = np.radians(outline["coordinates"][0]).T
    on_a_sphere = abs(np.trapezoid(np.sin(lat), lon)) * 6371**2
    island = ft.domains.read(MESHES / "tasmania.msh")
    assert island.measure == pytest.approx(on_a_sphere, rel=3e-3)
    assert (island.components, round(len(island.points), -4)) == (1, 20_000)
    assert island.crs is not None


@pytest.mark.parametrize(
    ("name", "boundaries"),
    [("reserve", {"river", "road", "fence", "lakes"}), ("lake_basin", {"surface", "bottom", "shore"})],
)
def test_named_boundaries_cover_the_outside_once(name, boundaries):
    domain = ft.domains.read(MESHES / f"{name}.msh")
    assert set(domain.boundaries) == boundaries
    named = np.sort(np.vstack(list(domain.boundaries.values())), axis=1)
    assert sorted(named.tolist()) == sorted(np.sort(domain.boundary_facets, axis=1).tolist())
