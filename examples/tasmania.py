"""Prey that flee their predators set off waves across Tasmania (the model of Sun and Wang 2020).

Leaves out/tasmania.pvd for ParaView, and a picture of the last frame in out/tasmania.png.
"""

from pathlib import Path

import femtaxis as ft

MESH = Path(__file__).parents[1] / "meshes" / "tasmania.msh"


def main(t_end: float = 60, folder: Path = Path("out")) -> ft.Run:
    island = ft.domains.read(MESH).scaled(0.25)  # the model's unit of length is 4 km
    model = ft.models.stage_structured(alpha=60)  # waves need alpha above 43.9
    run = ft.simulate(model, island, t_end, output=folder / "tasmania.pvd", overwrite=True, progress=True)
    run[-1].plot().savefig(folder / "tasmania.png", dpi=130)
    print(f"Open {folder / 'tasmania.pvd'} in ParaView, or look at {folder / 'tasmania.png'}.")
    return run


if __name__ == "__main__":
    main()
