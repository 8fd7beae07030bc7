"""Outlines and maps are known by their content, whatever they are called."""

import gzip
import io
import zipfile

import numpy as np
import pytest

import femtaxis as ft

pytest.importorskip("shapely")

GEOJSON = '{"type": "Polygon", "coordinates": [[[0, 0], [2, 0], [0, 1], [0, 0]]]}'
KML = (
    '<?xml version="1.0"?>\n<kml><Placemark><Polygon><outerBoundaryIs><LinearRing><coordinates>'
    "0,0 2,0 0,1 0,0</coordinates></LinearRing></outerBoundaryIs></Polygon></Placemark></kml>"
)


def zipped(name, text):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(name, text)
    return buffer.getvalue()


OUTLINES = {
    "pond.geojson.txt": GEOJSON.encode("utf-16"),
    "pond.geojson.gz": gzip.compress(GEOJSON.encode()),
    "pond.xml": KML.encode(),
    "pond.kml": zipped("doc.kml", KML),
    "pond.dat": b"0 0 0\n2 0 0\n0 1 0\n",
    "pond": b"x,y\n0,0\n2,0\n0,1\n",
}


@pytest.mark.parametrize("name", OUTLINES)
def test_an_outline_is_read_under_any_name(name, tmp_path):
    (tmp_path / name).write_bytes(OUTLINES[name])
    assert ft.domains.read(tmp_path / name, size=0.3, crs="none").measure == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "remedy"), [("a.shx", "Give the .shp"), ("a.xlsx", "as CSV"), ("a.svg", "may be GeoJSON")]
)
def test_a_file_that_is_no_outline_is_told_what_to_give_instead(name, remedy, tmp_path):
    (tmp_path / name).write_text("0 0\n2 0\n0 1\n")
    with pytest.raises(ft.FemtaxisError, match=remedy):
        ft.domains.read(tmp_path / name, size=1)


def test_a_map_is_read_under_any_name(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    grid = "ncols 2\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n3 5\n"
    (tmp_path / "text.grd").write_text(grid)
    with rasterio.open(
        tmp_path / "download", "w", "GTiff", 2, 1, 1, None, rasterio.Affine(1, 0, 0, 0, -1, 1), "float32"
    ) as file:
        file.write(np.array([[3, 5]], "float32"), 1)
    pond = ft.domains.rectangle(2, 1, size=1)
    for name in ("text.grd", "download"):
        assert ft.Map(tmp_path / name).sample(pond, [[0.5, 0.5], [1, 0.5]]) == pytest.approx([3, 4])
