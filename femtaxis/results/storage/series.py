"""The two formats of a time series. Each is an index file, and a folder with one file for each frame."""

import io
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np
from numpy.typing import NDArray

from femtaxis._version import __version__
from femtaxis.domains.files.vtu import attributes
from femtaxis.support.errors import FemtaxisError, require

from ..grid import Grid
from ..vtu import VtuEncoder, read_vtu

_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'
_TIME, _NUMBER = "\x01", "\x02"  # blanks in a template; no name can hold a control character


class TimeSeries(ABC):
    """A frame carries the ``identity`` of its run, so that a frame of another run is never taken for it."""

    folder_ending: str
    frame_suffix: str

    def __init__(self, grid: Grid, folder: Path) -> None:
        self.grid, self.folder = grid, folder

    def frame_file(self, number: int) -> Path:
        return self.folder / f"frame_{number:06d}{self.frame_suffix}"

    def shared_files(self) -> dict[str, bytes]:
        """Return the files that all frames refer to, by name."""
        return {}

    def index(self, times: Sequence[float]) -> Iterator[bytes]:
        """Yield the index file. It is written often, so each frame only fills in a ready template."""
        head, entry, tail = self._index_parts(attributes(femtaxis=__version__, folder=self.folder.name))
        yield (_DECLARATION + head).encode()
        for number, time in enumerate(times):
            yield entry.replace(_TIME, repr(time)).replace(_NUMBER, f"{number:06d}").encode()
        yield tail.encode()

    @abstractmethod
    def frame(self, values: NDArray, time: float, identity: str) -> Iterable[bytes]: ...

    @abstractmethod
    def read_frame(self, number: int) -> tuple[NDArray, float, str]: ...

    @abstractmethod
    def _index_parts(self, marks: str) -> tuple[str, str, str]:
        """Return the start of the index, the template of a frame's entry, and the end."""

    def _frame_link(self) -> str:
        return f"{self.folder.name}/frame_{_NUMBER}{self.frame_suffix}"


class PvdSeries(TimeSeries):
    folder_ending, frame_suffix = "_frames", ".vtu"

    def __init__(self, grid: Grid, folder: Path) -> None:
        super().__init__(grid, folder)
        self._encoder = VtuEncoder(grid)

    def frame(self, values: NDArray, time: float, identity: str) -> Iterable[bytes]:
        return self._encoder.chunks(values, time, run=identity)

    def read_frame(self, number: int) -> tuple[NDArray, float, str]:
        fields, time, marks = read_vtu(self.frame_file(number))
        return self.grid.values(fields), time, marks["run"]

    def _index_parts(self, marks: str) -> tuple[str, str, str]:
        return (
            f'<VTKFile type="Collection" version="0.1"{marks}>\n<Collection>\n',
            f"<DataSet{attributes(timestep=_TIME, part=0, file=self._frame_link())}/>\n",
            "</Collection>\n</VTKFile>\n",
        )


class XdmfSeries(TimeSeries):
    """The mesh is stored once. One HDF5 file for all frames would not survive being killed in a write."""

    folder_ending, frame_suffix = "_xdmf", ".h5"

    def __init__(self, grid: Grid, folder: Path) -> None:
        super().__init__(grid, folder)
        self._h5py = require("h5py", "formats", "An XDMF time series")
        if ":" in folder.name:
            raise FemtaxisError("XDMF cannot refer to a file with a colon in its name. Choose another name.")

    def shared_files(self) -> dict[str, bytes]:
        regions = {f"region_{k}": mask for k, mask in enumerate(self.grid.regions().values())}
        return {"mesh.h5": self._hdf5({"points": self.grid.points(), "cells": self.grid.cells(), **regions})}

    def frame(self, values: NDArray, time: float, identity: str) -> Iterable[bytes]:
        return [self._hdf5(self.grid.fields(values), time=time, run=np.bytes_(identity))]

    def read_frame(self, number: int) -> tuple[NDArray, float, str]:
        with self._h5py.File(io.BytesIO(self.frame_file(number).read_bytes())) as file:
            values = self.grid.values({field: file[field][()] for field in self.grid.columns})
            return values, float(file.attrs["time"]), file.attrs["run"].decode()

    def _hdf5(self, arrays: dict[str, NDArray], **marks: Any) -> bytes:
        content = io.BytesIO()
        with self._h5py.File(content, "w") as file:
            file.update(arrays)
            file.attrs.update(marks)
        return content.getvalue()

    def _index_parts(self, marks: str) -> tuple[str, str, str]:
        entry = f'<Grid Name="frame" GridType="Uniform">\n<Time Value="{_TIME}"/>\n{self._mesh_elements()}'
        for field in self.grid.columns:
            kind, width = ("Vector", " 3") if field in self.grid.model.vectors else ("Scalar", "")
            item = self._item(self._frame_link(), field, f"{self.grid.space.size}{width}", "Float", 8)
            head = attributes(Name=field, AttributeType=kind, Center="Node")
            entry += f"<Attribute{head}>{item}</Attribute>\n"
        series = '<Grid Name="run" GridType="Collection" CollectionType="Temporal">'
        return (
            f'<Xdmf Version="3.0"{marks}>\n<Domain>\n{series}\n',
            f"{entry}</Grid>\n",
            "</Grid>\n</Domain>\n</Xdmf>\n",
        )

    def _mesh_elements(self) -> str:
        space, file = self.grid.space, f"{self.folder.name}/mesh.h5"
        dim = space.domain.dim
        count = len(space.domain.cells) * space.order**dim
        kind = ("Polyline", "Triangle", "Tetrahedron")[dim - 1]
        topology = attributes(TopologyType=kind, NumberOfElements=count, NodesPerElement=dim + 1)
        cells = self._item(file, "cells", f"{count} {dim + 1}", "Int", 4 if count * (dim + 1) < 2**31 else 8)
        points = self._item(file, "points", f"{space.size} 3", "Float", 8)
        lines = [
            f"<Topology{topology}>{cells}</Topology>",
            f'<Geometry GeometryType="XYZ">{points}</Geometry>',
        ]
        for k, name in enumerate(space.domain.regions):
            head = attributes(Name=f"region:{name}", AttributeType="Scalar", Center="Cell")
            lines.append(f"<Attribute{head}>{self._item(file, f'region_{k}', count, 'UChar', 1)}</Attribute>")
        return "\n".join([*lines, ""])

    def _item(self, file: str, name: str, shape: object, kind: str, precision: int) -> str:
        head = attributes(Dimensions=shape, DataType=kind, Precision=precision, Format="HDF")
        # Without the dot, VTK drops the first letters of a name if they are not ASCII.
        return f"<DataItem{head}>{escape(f'./{file}:/{name}')}</DataItem>"


FORMATS: dict[str, type[PvdSeries] | type[XdmfSeries]] = {".pvd": PvdSeries, ".xdmf": XdmfSeries}


def read_index(path: Path) -> tuple[str, list[float]]:
    """Return the name of the folder that an index refers to, and its times."""
    try:
        root = ElementTree.parse(path).getroot()
        times = [float(entry.attrib["timestep"]) for entry in root.iter("DataSet")]
        times += [float(entry.attrib["Value"]) for entry in root.iter("Time")]
    except (OSError, ElementTree.ParseError, LookupError, ValueError) as error:
        raise FemtaxisError(f"{path} is damaged, or is not the index of a time series: {error}.") from error
    folder = root.get("folder")
    if not folder or folder != Path(folder).name or folder == "..":
        raise FemtaxisError(
            f"{path} was not written by femtaxis as a run. Open it with ParaView or pyvista instead. "
            "A branch is read from its .npz file."
        )
    return folder, times
