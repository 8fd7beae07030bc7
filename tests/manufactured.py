"""Meshes and exact solutions for measuring orders of convergence."""

import numpy as np
import sympy

import femtaxis as ft

x, y, z, t = sympy.symbols("x y z t")


def unit_box(dim, cells, shake=0.0, seed=0):
    """The unit interval, square or cube. Each inner vertex moves by up to ``shake`` cells along each axis."""
    shape = (ft.domains.interval, ft.domains.rectangle, ft.domains.box)[dim - 1]
    box = shape(*[1] * dim, size=1 / cells)
    moves = np.random.default_rng(seed).uniform(-shake, shake, box.points.shape) / cells
    moves[np.unique(box.boundary_facets)] = 0
    shaken = ft.Domain(box.points + moves, box.cells, boundaries=box.boundaries)
    assert abs(shaken.measure - 1) < 1e-12, "a cell turned over"
    return shaken


def gradient(u, dim):
    return sympy.Matrix([u.diff(axis) for axis in (x, y, z)[:dim]])


def divergence(flux):
    return sum(part.diff(axis) for part, axis in zip(flux, (x, y, z), strict=False))


def text(expression):
    return f"({sympy.sstr(expression)})"


def l2_error(state, field, exact):
    """``exact`` is an expression in x, y, z and t, or a matrix of them for a vector field."""
    if isinstance(exact, sympy.Matrix):
        difference = f"({field} - vector({', '.join(map(text, exact))}))"
        return state.integral(f"dot({difference}, {difference})") ** 0.5
    return state.integral(f"({field} - {text(exact)})**2") ** 0.5


def fitted_order(cells, errors):
    """Return the slope of log error against log h. ``pytest -vs`` shows it."""
    order = -np.polyfit(np.log(cells), np.log(errors), 1)[0]
    print(f"order {np.min(order):.2f}", end=" ")
    return order
