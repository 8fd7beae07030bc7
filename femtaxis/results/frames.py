"""The data behind a `State` and a `Run`, which is all that pictures, exports and summaries need of them."""

from collections.abc import Iterator
from dataclasses import dataclass

from numpy.typing import NDArray

from femtaxis.discretize.reconstruction import cell_integrals

from .grid import Grid
from .storage.folder import Record, StoredFrames


@dataclass(frozen=True)
class Frame:
    grid: Grid
    values: NDArray  # (nodes, components)
    time: float

    def field(self, name: str) -> NDArray:
        return self.grid.pick(name, self.values)

    def magnitude(self, field: str) -> NDArray:
        return self.grid.magnitude(field, self.values)

    def cell_integrals(self, expression: str) -> NDArray:
        return cell_integrals(self.grid.model, self.grid.space, self.values, self.time, expression)


@dataclass(frozen=True)
class Frames:
    grid: Grid
    record: Record
    times: NDArray
    values: list[NDArray] | StoredFrames
    is_approximate: bool  # the model has tables in place of its functions

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, number: int) -> Frame:
        return Frame(self.grid, self.values[number % len(self)], float(self.times[number]))

    def __iter__(self) -> Iterator[Frame]:
        return map(self.__getitem__, range(len(self)))
