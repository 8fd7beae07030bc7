"""Rasters and meshes that the tests of uneven habitats share."""

import numpy as np

import femtaxis as ft

POSITIVE = {"u": (0, None)}
SCHEMES = [{}, {"scheme": "galerkin"}, {"order": 2}]


def raster(folder, values, pixel, method="nearest"):
    """A map whose lower left corner is the origin. ``values[j, i]`` is the pixel i to the right and j up."""
    path = folder / f"map_{len(list(folder.iterdir()))}.asc"
    rows, columns = values.shape
    head = f"ncols {columns}\nnrows {rows}\nxllcorner 0\nyllcorner 0\ncellsize {pixel}"
    np.savetxt(path, values[::-1], header=head, comments="")
    return ft.Map(path, method=method, crs="none")


def pixel_centres(columns, rows, pixel):
    return np.meshgrid((np.arange(columns) + 0.5) * pixel, (np.arange(rows) + 0.5) * pixel)


def shaken(domain, size, seed=0):
    """The same domain, with its inner vertices moved by up to a quarter of a cell."""
    points = domain.points.copy()
    inner = np.setdiff1d(np.arange(len(points)), domain.boundary_facets_named(None))
    points[inner] += (
        np.random.default_rng(seed).uniform(-size / 4, size / 4, points[inner].shape) / domain.dim**0.5
    )
    return ft.Domain(points, domain.cells)


def at_rest(model, domain, initial=1, t_end=1e3, **options):
    return ft.simulate(model, domain, t_end, initial={"u": initial}, frames=1, **options)[-1]
