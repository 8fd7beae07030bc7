"""What a loaded model has in place of its functions, maps and forms."""

from typing import Any

import numpy as np
import skfem
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from femtaxis.discretize.spaces.sampling import Sites
from femtaxis.discretize.spaces.tabulated import CellTable
from femtaxis.domains.domain import Domain
from femtaxis.domains.geography import carried
from femtaxis.domains.maps.map import Map, unpack_into
from femtaxis.support.errors import FemtaxisError


class _VertexValues(NDArrayOperatorsMixin):
    """Scripts may use a loaded parameter as the array of its values at the vertices."""

    _vertex_values: NDArray
    __hash__ = object.__hash__

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray:
        return np.array(self._vertex_values, dtype=dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        arrays = [np.asarray(each) if isinstance(each, _VertexValues) else each for each in inputs]
        return getattr(ufunc, method)(*arrays, **options)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __iter__(self) -> Any:
        return iter(np.asarray(self))

    def __len__(self) -> int:
        return len(self._vertex_values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)


class StoredMap(Map, _VertexValues):
    """The part of a map that lies under a stored domain. There it gives exactly the original's values."""

    def __init__(self, name: str, entry: dict[str, Any], vertex_values: NDArray) -> None:
        unpack_into(self, name, entry)
        self._vertex_values = vertex_values

    def __repr__(self) -> str:
        return f"<stored part of the map {self.path.name}>"


class StoredFunction(_VertexValues):
    """A function of the coordinates, as it was tabulated in the cells of a stored domain."""

    def __init__(self, name: str, domain: Domain, table: CellTable, vertex_values: NDArray) -> None:
        self.__name__, self.domain, self.table, self._vertex_values = name, domain, table, vertex_values

    def __repr__(self) -> str:
        return f"<stored table of the function {self.__name__}>"

    def __call__(self, *coordinates: Any) -> NDArray:
        columns = np.broadcast_arrays(*coordinates)
        return self._at_points(np.column_stack([np.ravel(x) for x in columns])).reshape(columns[0].shape)

    def belongs_to(self, domain: Domain) -> bool:
        """Tell whether a domain has the stored cells. If it is scaled or moved, the values go with them."""
        return domain.cells is self.domain.cells or np.array_equal(domain.cells, self.domain.cells)

    def at_sites(self, sites: Sites) -> NDArray:
        if self.belongs_to(sites.domain):
            return self._in_cells(sites.cells, sites.barycentric)
        points = carried(sites.points, sites.domain, self.domain)
        if points is sites.points:
            points = points * (self.domain.scale / sites.domain.scale)
        return self._at_points(points)

    def _at_points(self, points: NDArray) -> NDArray:
        try:
            return self._in_cells(*self.domain.locate(points))
        except FemtaxisError as error:
            raise FemtaxisError(
                f"The function {self.__name__} was stored only on its own domain. {error} Give the model "
                "the function itself."
            ) from error

    def _in_cells(self, cells: NDArray, barycentric: NDArray) -> NDArray:
        values = self.table.at(cells, barycentric)
        # The table has each cell's own side of a jump, and a vertex on the jump has one value for all.
        site, corner = np.nonzero(barycentric == 1)
        values[site] = self._vertex_values[self.domain.cells[cells[site], corner]]
        return values


class StoredForm(skfem.LinearForm):
    """A form is code, which no file holds. Its ``signature`` tells it from others."""

    lacks_code = True

    def __init__(self, name: str, signature: list[float]) -> None:
        super().__init__(_MissingCode(name))
        self.signature = signature


class _MissingCode:
    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, phi: Any, w: Any) -> NDArray:
        raise FemtaxisError(
            "a stored result keeps a form's name but not its code. To compute, make the ft.Model again with "
            "its forms=, and pass that."
        )
