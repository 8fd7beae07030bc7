"""The Turing and Hopf curves of a reserve, in the plane of its corridor's width and the strength of taxis.

Grazers u gather to each other's calls v, and avoid the ground w that they have grazed. With a wide corridor
the herd swings from one end to the other; with a narrow one it settles in clumps. Leaves
out/corridor_curves.png.
"""

from pathlib import Path

import numpy as np

import femtaxis as ft

MODEL = ft.Model(
    {
        "u": "lap(u) - div(chi*u*grad(v)) + div(xi*u*grad(w)) + r*u*(1 - u)",
        "v": "lap(v) + u - b*v",
        "w": "lap(w) + u - d*w",
    },
    parameters={"chi": 0, "xi": 3, "r": 0.25, "b": 1, "d": 0.1},
    bounds=dict.fromkeys("uvw", (0, None)),
)
PINCH = "vector(x, 1 + (y - 1)*(1 - (1 - width/2)*exp(-(x - 2.5)**4)))"  # of a 5 by 2 plot, in its middle


def main(size=0.25, order=2, narrowest=0.2, step=None, folder=Path("out")):
    reserve = ft.domains.rectangle(5, 2, size=size).deformed(PINCH, parameters={"width": 2})
    curves, ax = [], None
    for width, label in (2, "Hopf: the herd swings"), (narrowest, "Turing: it forms clumps"):
        onset = ft.threshold(MODEL, reserve.with_parameters(width=width), "chi", between=(0, 30), order=order)
        curves.append(ft.bifurcation_curve(onset, "width", between=(narrowest, 2), step=step))
        ax = curves[-1].plot(ax=ax, label=label).axes[0]
        print(curves[-1])
    hopf, turing = curves

    # At full width the plot is a rectangle, whose first mode oscillates from a chi that is known.
    mu, (xi, r, b, d) = (np.pi / 5) ** 2, (MODEL.parameters[name] for name in ("xi", "r", "b", "d"))
    u, v, w = mu + r, mu + b, mu + d
    np.testing.assert_allclose(hopf.at(2), (u + w) * ((v + w) / mu + xi / (u + v)), rtol=1e-4)
    # Each curve finds by itself the place where they cross, and hand over the edge of stability.
    corners = [[p.values for p in c.special_points if p.kind == "turing-hopf" and p.stable] for c in curves]
    np.testing.assert_allclose(corners[0][0], corners[1][0], rtol=1e-4)

    ax.set(
        xlabel="width of the corridor", ylabel="strength of taxis, chi", title="Stable below the solid lines"
    )
    folder.mkdir(exist_ok=True)
    ax.figure.savefig(folder / "corridor_curves.png", dpi=130)
    return hopf, turing


if __name__ == "__main__":
    main()
