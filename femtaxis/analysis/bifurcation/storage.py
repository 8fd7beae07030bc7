"""A branch as one ``.npz`` file: a JSON text and plain arrays. docs/bifurcation.md describes the format.

Fields are stored in the space's numbering of the nodes, which never changes, and not in the solver's.
"""

import json
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np
from numpy.typing import NDArray

from femtaxis._version import __version__
from femtaxis.errors import FemtaxisError
from femtaxis.limits import check_memory
from femtaxis.results.atomic import replacing
from femtaxis.results.storage.description import describe, restore
from femtaxis.solvers.arclength import Point

from .family import Family
from .records import REASONS, Event, Leg, PointSpectrum, Sample
from .tracing import Options

SUFFIX, FORMAT = ".npz", 1
_RECORD = "femtaxis_branch"
_DAMAGE = (OSError, EOFError, LookupError, ValueError, TypeError, AttributeError, zlib.error, BadZipFile)


def check_free(path: Path, overwrite: bool) -> None:
    if path.exists() and overwrite is not True:
        advice = (
            " To go on with a stored branch, use ft.load(path).resume()." if path.suffix == SUFFIX else ""
        )
        raise FemtaxisError(f"{path} exists already. Choose another name, or pass overwrite=True.{advice}")


def _renumbered(vector: NDArray, head: int, family: Family, order: NDArray) -> NDArray:
    """Return a vector with the nodes of each state after its ``head`` entries in another order."""
    states = vector[head:].reshape(-1, len(order), family.width)
    return np.concatenate([vector[:head], states[:, order].ravel()])


def save(file: Path, family: Family, legs: list[Leg], options: Options) -> None:
    description, arrays = describe(family.model, family.domain)

    def stored(array: NDArray) -> str:
        arrays[key := f"branch_{len(arrays)}"] = array
        return key

    def of_point(point: Point) -> str:
        head = 2 if family.is_orbit(point.x) else 1
        return stored(np.array([_renumbered(v, head, family, position) for v in (point.x, point.tangent)]))

    def of_leg(leg: Leg) -> dict[str, Any]:
        return {
            "side": leg.side,
            "reason": leg.reason,
            "detail": leg.detail,
            "sizes": leg.least_sizes.tolist(),
            "origin": leg.origin and of_point(leg.origin),
            "points": [
                {"point": of_point(s.point), "spectrum": stored(s.spectrum.values)}
                | {"unstable": s.spectrum.unstable, "noise": float(s.spectrum.noise)}
                for s in leg.samples
            ],
            "bifurcations": [
                {
                    "kind": e.kind,
                    "point": of_point(e.point),
                    "frequency": float(e.frequency),
                    "after": e.after,
                }
                | {"multiplicity": e.multiplicity, "exact": e.exact}
                | {"modes": [stored(_renumbered(mode, 0, family, position)) for mode in e.modes.T]}
                for e in leg.events
            ],
        }

    position = family.base.layout.position
    record = {"format": FORMAT, "femtaxis": __version__, **description, "order": int(family.order)}
    record |= {"parameter": family.parameter, "between": family.between, "sides": list(map(of_leg, legs))}
    record |= {"step": options.step and float(options.step), "max_points": int(options.max_points)}
    arrays[_RECORD] = np.frombuffer(json.dumps(record).encode(), np.uint8)
    with replacing(file) as partial, partial.open("wb") as stream:
        np.savez_compressed(stream, allow_pickle=False, **arrays)


def read(file: Path) -> tuple[Family, list[Leg], Options]:
    try:
        with ZipFile(file) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        check_memory(2 * size, f"The branch in {file.name}", "Use a machine with more memory.")
        with np.load(file, allow_pickle=False) as arrays:
            if _RECORD not in arrays:
                raise FemtaxisError(f"{file} is not a branch that femtaxis has stored.")
            record = json.loads(arrays[_RECORD].tobytes())
            if record["format"] != FORMAT:
                raise FemtaxisError(
                    f"{file} has the format {record['format']!r:.20}, not {FORMAT}. Upgrade femtaxis."
                )
            family = Family(*restore(record, arrays), record["parameter"], record["between"], record["order"])
            legs = [_restored_leg(side, family, arrays.__getitem__) for side in record["sides"]]
            return family, legs, Options(record["step"], record["max_points"])
    except (*_DAMAGE, MemoryError) as error:
        raise FemtaxisError(f"{file} is damaged or unreadable ({error}). Restore it from a copy.") from error


def _restored_leg(side: dict[str, Any], family: Family, array: Callable[[str], NDArray]) -> Leg:
    order = family.base.layout.order

    def point(key: str) -> Point:
        pair = array(key).astype(float)
        head = 2 if family.is_orbit(pair[0]) else 1
        return Point(*(_renumbered(vector, head, family, order) for vector in pair))

    if side["reason"] not in REASONS:
        raise ValueError(f"unknown reason {side['reason']!r:.40}")
    leg = Leg(np.array(side["sizes"], float).reshape(family.width), int(side["side"]))
    leg.origin = side["origin"] and point(side["origin"])
    leg.reason, leg.detail = side["reason"], side["detail"]
    for entry in side["points"]:
        spectrum = PointSpectrum(array(entry["spectrum"]), int(entry["unstable"]), float(entry["noise"]))
        leg.samples.append(Sample(point(entry["point"]), spectrum))
    for entry in side["bifurcations"]:
        event = Event(str(entry["kind"]), point(entry["point"]), entry["frequency"], entry["multiplicity"])
        if entry["modes"]:
            event.modes = np.column_stack(
                [_renumbered(array(key), 0, family, order) for key in entry["modes"]]
            )
        event.exact, event.after = bool(entry["exact"]), int(entry["after"])
        event.least_sizes = leg.least_sizes
        leg.events.append(event)
    return leg
