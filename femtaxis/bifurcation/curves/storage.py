"""A curve as one ``.npz`` file of JSON and plain arrays, or as a table. docs/curves.md has the format."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.domains.shapes import interval
from femtaxis.results.storage.comparison import Described
from femtaxis.results.storage.description import describe, format_of, has_samples, restore
from femtaxis.support.atomic import replacing, target_file
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.formats import VERSIONS, check_format, stamp
from femtaxis.support.tables import write_table

from ..measures import KINDS, measured
from ..records import PointSpectrum
from ..storage import SUFFIX
from .data import CurveData
from .locus import Locus
from .meshed import MeshedLocus
from .records import (
    CURVE_KINDS,
    ENDINGS,
    FIRST,
    FREQUENCY,
    HEAD,
    SECOND,
    Borders,
    CriticalPoint,
    CurveProblem,
    CurveSample,
    CurveSide,
)
from .starts import locus_of

CURVE = "femtaxis_curve"  #: the entry with the JSON
_OWN = "curve_"  # the start of the names of the curve's own arrays
_SETTINGS = "kind", "parameters", "between", "order", "assembly", "wave", "reference", "least_sizes"


def check_unused(file: Path, overwrite: bool) -> None:
    if file.exists() and overwrite is not True:
        raise FemtaxisError(f"{file} exists already. Choose another name, or pass overwrite=True.")


def write_curve(data: CurveData, path: str | os.PathLike[str], overwrite: bool) -> None:
    file = target_file(path, (SUFFIX, ".csv"), "A curve")
    check_unused(file, overwrite)
    (save_curve if file.suffix.lower() == SUFFIX else _write_csv)(file, data)


def save_curve(file: Path, data: CurveData) -> None:
    locus, problem = data.locus, data.locus.problem
    description, described = _described(data)
    arrays, places = dict(described), _numbering(locus)[0]

    def stored(array: NDArray) -> str:
        arrays[key := f"{_OWN}{len(arrays)}"] = array
        return key

    def entry(sample: CurveSample) -> dict[str, Any]:
        point = sample.point
        return {
            "point": stored(np.array([point.x, point.tangent])[:, places]),
            "modes": point.modes and [stored(modes[places[HEAD:] - HEAD]) for modes in point.modes],
            "spectrum": stored(sample.spectrum.values),
            "unstable": sample.spectrum.unstable,
            "special": sample.special,
        }

    record = {
        **stamp(VERSIONS["curve"]),
        "description": {"format": format_of(description), **description},
        **{key: getattr(problem, key) for key in _SETTINGS},
        "start": stored(problem.start[places]),
        "sides": [
            {"reason": side.reason, "detail": side.detail, "points": list(map(entry, side.samples))}
            for side in data.sides
        ],
    }
    text = json.dumps(record, default=lambda value: value.tolist())  # NumPy's numbers and arrays
    with replacing(file) as partial, partial.open("wb") as stream:
        np.savez_compressed(
            stream, allow_pickle=False, **arrays, **{CURVE: np.frombuffer(text.encode(), np.uint8)}
        )


def read_curve(file: Path, arrays: Mapping[str, NDArray]) -> CurveData:
    """Return the curve in the arrays of a file. A damaged one raises one of `DAMAGE`."""
    record = json.loads(arrays[CURVE].tobytes())
    check_format("curve", file, record["format"], record.get("femtaxis"))
    description = record["description"]
    check_format("result", file, description.pop("format"), record.get("femtaxis"))
    if (
        record["kind"] not in CURVE_KINDS
        or not {side["reason"] for side in record["sides"]} <= ENDINGS.keys()
    ):
        raise ValueError("an unknown kind of curve or of end")
    model, domain = restore(description, arrays)
    own = {key: arrays[key] for key in arrays if not key.startswith((_OWN, CURVE))}
    (first, second), (low, high), start = record["parameters"], record["between"], arrays[record["start"]]
    problem = CurveProblem(
        model, None if record["wave"] else domain, (first, second), (low, high), record["kind"], start,
        record["reference"], np.array(record["least_sizes"], float), record["order"], record["assembly"],
        record["wave"], (description, own) if has_samples(description["model"]) else None,
    )  # fmt: skip
    locus = locus_of(problem)
    places = _numbering(locus)[1]
    locus.problem = replace(problem, start=start[places])

    def sample(entry: dict[str, Any]) -> CurveSample:
        x, tangent = arrays[entry["point"]].astype(float)[:, places]
        modes = entry["modes"] and Borders(*(arrays[key][places[HEAD:] - HEAD] for key in entry["modes"]))
        spectrum = PointSpectrum(arrays[entry["spectrum"]], int(entry["unstable"]))
        return CurveSample(CriticalPoint(x, tangent, modes), spectrum, special=entry["special"])

    sides = [CurveSide(list(map(sample, s["points"])), s["reason"], s["detail"]) for s in record["sides"]]
    if not (sides and all(side.samples for side in sides)):
        raise ValueError("a side without points")
    return CurveData(locus, sides)


def _described(data: CurveData) -> Described:
    problem = data.locus.problem
    if problem.stands_for:
        return problem.stands_for
    if problem.domain is None:
        return describe(problem.model, interval(1, size=1))
    assert isinstance(data.locus, MeshedLocus)
    return data.locus.plane.described([sample.point.x for sample in data.samples])


def _numbering(locus: Locus) -> tuple[NDArray, NDArray]:
    """Return the indices that take an x to the space's lasting numbering of the nodes, and back."""
    if locus.problem.domain is None:
        return (np.arange(len(locus.problem.start)),) * 2
    assert isinstance(locus, MeshedLocus)
    system = locus.plane.family.base
    there, back = (
        np.append(np.arange(HEAD), HEAD + (nodes[:, None] * system.width + np.arange(system.width)).ravel())
        for nodes in (system.layout.position, system.layout.order)
    )
    return there, back


def _write_csv(file: Path, data: CurveData) -> None:
    locus, problem, wavenumbers = data.locus, data.locus.problem, data.wavenumbers
    fields = problem.model.fields
    header = [*problem.parameters, "special_point", "frequency", "stable", "unstable_count"]
    header += (
        [f"{field}_{kind}" for field in fields for kind in KINDS] if wavenumbers is None else ["mu", *fields]
    )

    def row(number: int, sample: CurveSample) -> list[object]:
        x, unstable = sample.point.x, sample.spectrum.unstable
        head = [x[FIRST], x[SECOND], sample.special, x[FREQUENCY], unstable == 0, unstable]
        if wavenumbers is not None:
            return [*head, wavenumbers[number], *locus.state(x).values()]
        assert isinstance(locus, MeshedLocus)
        member = locus.plane.member(x)
        return [*head, *(measured(member, x[FREQUENCY:], field, kind) for field in fields for kind in KINDS)]

    with replacing(file) as partial:
        write_table(partial, header, (row(*pair) for pair in enumerate(data.samples)))
