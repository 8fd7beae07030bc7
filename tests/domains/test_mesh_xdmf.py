"""The ways in which XDMF lets a mesh be spelt."""

import numpy as np
import pytest

import femtaxis as ft

SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 0.5)])
TIME = '<Time Value="{}"/>'
LINE = [(x, 0) for x in range(5)]


def item(values, kind="Int"):
    shape, text = (" ".join(map(str, each)) for each in (np.shape(values), np.ravel(values)))
    return f'<DataItem Dimensions="{shape}" NumberType="{kind}">{text}</DataItem>'


def grid(points=SQUARE, topology='"Triangle"', cells=(0, 1, 2, 0, 2, 3), more=""):
    geometry = points if isinstance(points, str) else item(points, "Float")
    return (
        f"<Grid>{more}<Topology TopologyType={topology}>{item(cells)}</Topology>"
        f'<Geometry GeometryType="XY">{geometry}</Geometry></Grid>'
    )


def collection(kind, *grids):
    return f'<Grid GridType="Collection" CollectionType="{kind}">{"".join(grids)}</Grid>'


def frame(time, width):
    """Two separate parts, each with this area."""
    parts = (grid(SQUARE * [width, 1] + [0, shift], more=TIME.format(time)) for shift in (0, 2))
    return collection("Spatial", *parts)


def read(folder, text):
    (folder / "a.xdmf").write_text(
        f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{text}</Domain></Xdmf>'
    )
    return ft.domains.read(folder / "a.xdmf")


CASES = {
    "flat quadratic": (grid(SQUARE, '"Triangle_6"', [0, 1, 2, 4, 5, 6, 0, 2, 3, 6, 7, 8]), 1),
    "one row": (grid(SQUARE, '"Triangle" NumberOfElements="2"', [[0, 1, 2, 0, 2, 3]]), 1),
    "flat polygon": (grid(SQUARE, '"Polygon" NumberOfElements="1"', [0, 1, 2, 3]), 1),
    "base offset": (grid(SQUARE, '"Mixed" BaseOffset="1"', [4, 1, 2, 3, 4, 1, 3, 4]), 1),
    "polyline": (grid(LINE, '"Polyline" NodesPerElement="5"', range(5)), 4),
    "mixed polyline": (grid(LINE, '"Mixed"', [2, 4, 0, 1, 2, 3, 2, 2, 3, 4]), 4),
    "quadratic edges": (grid(LINE, '"Edge_3"', [0, 2, 1, 2, 4, 3]), 4),
    "parts": (frame(0, 1), 2),
    "series of parts": (collection("Temporal", frame(0, 1), frame(1, 3)), 2),
    "series without a type": (collection("", *(grid(SQUARE * t, more=TIME.format(t)) for t in (1, 2))), 1),
    "reference": (item(2 * SQUARE, "Float") + grid('<DataItem Reference="/Xdmf/Domain/DataItem[1]"/>'), 4),
    "parts that meet": (collection("Spatial", grid(), grid(np.add(SQUARE, (1, 0)))), 2),
}


@pytest.mark.parametrize("case", CASES)
def test_every_cell_is_read(tmp_path, case):
    text, measure = CASES[case]
    assert read(tmp_path, text).measure == measure


def test_sets_name_cells_and_walls_of_any_part(tmp_path, named_measures):
    sets = f'<Set SetType="Cell" Name="reeds">{item([1])}</Set>'
    sets += f'<Set SetType="Node" Name="dam">{item([0, 1])}</Set>'
    domain = read(tmp_path, collection("Spatial", grid(), grid(2 * SQUARE + 3, more=sets)))
    assert named_measures(domain) == ({"dam": 2}, {"reeds": 2})


def test_nothing_is_dropped_silently(tmp_path):
    with pytest.warns(ft.FemtaxisWarning, match=r"includes b\.xdmf"):
        read(tmp_path, collection("Spatial", grid(), '<xi:include href="b.xdmf"/>'))
    with pytest.raises(ft.FemtaxisError, match="several meshes"):
        read(tmp_path, "".join(grid(SQUARE + shift, more='<Time Value="0"/>') for shift in (0, 2)))
