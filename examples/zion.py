"""Ecological diffusion in Zion National Park: where do animals gather that move slowly in evergreen forest?

    python examples/zion.py zion.gpkg nlcd2011.tif [--size 0.5] [--out zion.pvd]

The files are the park's outline and the USGS land cover of 2011, as in the R package spDataLarge (Nowosad and
Lovelace). With u_t = lap(mu*u), the density at rest is proportional to 1/mu (Turchin 1998). The cover has
pixels of 30 m, far finer than the cells, so each vertex holds the mean density around it.
"""

import argparse
from pathlib import Path

import femtaxis as ft

EVERGREEN_FOREST = 42
YEARS = 1e5  # a hundred times what crossing the park takes


def main(outline, cover, size=0.5, out=Path("zion.pvd")):
    park = ft.domains.read(outline, size=size)
    model = ft.Model(
        {"u": "lap(mu*u)"},
        parameters={
            "cover": ft.Map(cover, method="nearest"),
            "mu": f"where(cover == {EVERGREEN_FOREST}, 0.1, 1)",
        },
        bounds={"u": (0, None)},
    )
    times = [0, 0.1, 1, 10, 100, 1e3, 1e4, YEARS]
    run = ft.simulate(model, park, YEARS, initial={"u": 1}, times=times, output=out, overwrite=True)

    rest = run[-1]
    forest = rest.integral(f"where(cover == {EVERGREEN_FOREST}, 1, 0)")
    in_forest = rest.integral(f"where(cover == {EVERGREEN_FOREST}, u, 0)")
    elsewhere = (rest.integral("u") - in_forest) / (park.measure - forest)
    print(f"Forest covers {forest / park.measure:.2%} of {park.measure:.1f} km².")
    print(f"Density at rest: {in_forest / forest:.4f} in the forest, and {elsewhere:.4f} elsewhere")
    print(f"Change of mass: {rest.integral('u') / run[0].integral('u') - 1:.1e}")
    print(f"Open {out} in ParaView.")
    return run


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("outline", type=Path)
    parser.add_argument("cover", type=Path)
    parser.add_argument("--size", type=float, default=0.5, help="of the cells, in km")
    parser.add_argument("--out", type=Path, default=Path("zion.pvd"))
    main(**vars(parser.parse_args()))
