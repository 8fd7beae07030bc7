"""Every name here is promised for good, so a new one must be added on purpose."""

import pytest

import femtaxis as ft

PROMISED = {
    "model": "boundary bounds elliptic equations equilibria equilibrium fields forms kernels name parameters "
    "vectors with_boundary with_parameters",
    "condition": "field on value",
    "domain": "boundaries boundary_facets boundary_facets_named cell_measures cells component_labels "
    "components crs deformed dim extruded facet_cells is_surface locate measure mesh parameters periodic "
    "plot points quality refined regions scale scaled to_pyvista with_boundary with_parameters with_region "
    "write",
    "quality": "max_angle max_edge mean_edge min_angle min_edge thin_fraction",
    "map": "path sample",
    "models": "acceleration fear indirect_prey_taxis keller_segel klausmeier memory nonlocal_aggregation "
    "predator_taxis prey_taxis sis skt stage_structured",
}


@pytest.mark.parametrize("kind", PROMISED)
def test_the_public_names_are_the_promised_ones(kind, tmp_path):
    (tmp_path / "depth.csv").write_text("x,depth\n0,1\n2,5\n")
    line = ft.domains.interval(1, size=1)
    thing = {
        "model": ft.models.sis(),
        "condition": ft.Flux("u", 0),
        "domain": line,
        "quality": line.quality,
        "map": ft.Map(tmp_path / "depth.csv"),
        "models": ft.models,
    }[kind]
    assert [name for name in dir(thing) if not name.startswith("_")] == PROMISED[kind].split()
