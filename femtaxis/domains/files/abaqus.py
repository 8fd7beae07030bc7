"""Abaqus and CalculiX input. meshio knows few element types, keeps one *NODE block and misplaces sets."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from femtaxis.support.errors import FemtaxisError, warn
from femtaxis.support.limits import check_memory
from femtaxis.support.textfiles import existing_file

from .raw import RawMesh, kind_of
from .source import Malformed, Source, table

# The families of elements by dimension. The digits after a family's letters count its nodes.
_FAMILIES = {
    3: r"(?:[DA]?C3D|DCC3D|COH3D|SC)(\d+)",
    2: r"(?:CPS|CPEG?|D?CAX|[DA]?C2D|DCC2D|M3D|R3D|SFM3D|STRI|D?S)(\d)",
    1: r"(?:T[23]D|DC1D|R2D|B[23])(\d)",
}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_Card = tuple[str, dict[str, str], list[str]]


def read_abaqus(source: Source) -> RawMesh:
    """Read one part. Element sets become regions or boundaries, and node sets boundaries."""
    cards = list(_cards(_with_includes(source, 0)))
    _check_single_part(cards, source.path.name)
    _check_spelt_out(cards, source.path.name)
    node_blocks = [
        (options, _nodes(lines)) for keyword, options, lines in cards if keyword == "NODE" and lines
    ]
    if not node_blocks:
        raise Malformed("it has no *NODE lines")
    nodes = np.concatenate([rows for _, rows in node_blocks])
    keywords = [keyword for keyword, _, _ in cards]
    if "PART" in keywords and "END PART" not in keywords:
        raise Malformed("it ends before *End Part")
    # Sets, materials and steps follow the cells, so a file that reaches them has all its cells.
    ends_in_mesh = "NODE".startswith(keywords[-1]) or "ELEMENT".startswith(keywords[-1])
    raw = RawMesh(nodes[:, 1:], nodes[:, 0], has_no_end=ends_in_mesh)
    sets: dict[str, dict[str, list[float]]] = {"NSET": defaultdict(list), "ELSET": defaultdict(list)}
    for options, rows in node_blocks:
        sets["NSET"][options.get("NSET", "")] += rows[:, 0].tolist()

    numbers = []
    for keyword, options, lines in cards:
        if keyword == "ELEMENT" and lines:
            numbers.append(_add_elements(raw, options.get("TYPE", "").upper(), lines))
            sets["ELSET"][options.get("ELSET", "")] += numbers[-1].tolist()
        elif keyword in sets and "INTERNAL" not in options:
            sets[keyword][options[keyword]] += _members(lines, "GENERATE" in options, sets[keyword])
    for name, members in sets["ELSET"].items():
        for block, own in zip(raw.blocks, numbers, strict=True):
            if name:
                block.name(name, np.flatnonzero(np.isin(own, members)))
    raw.vertex_sets = {
        name: np.flatnonzero(np.isin(nodes[:, 0], members)) for name, members in sets["NSET"].items() if name
    }
    return raw


def _with_includes(source: Source, depth: int) -> str:
    def included(match: re.Match[str]) -> str:
        if depth > 4:
            raise Malformed("its *INCLUDE lines go round in a circle")
        return _with_includes(Source(existing_file(source.path.parent / match[1].strip(' "'))), depth + 1)

    return re.sub(r"(?im)^ *\*include\s*,\s*input\s*=(.*)", included, source.text)


def _cards(text: str) -> Iterator[_Card]:
    """Yield each keyword with its options and its data lines."""
    for card in re.split(r"(?m)^[ \t]*\*", re.sub(r"(?m)^[ \t]*\*\*.*", "", text))[1:]:
        header, *lines = card.split("\n")
        keyword, *settings = header.split(",")
        pairs = [setting.partition("=") for setting in settings]
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        yield (
            keyword.strip().upper(),
            options,
            [data for line in lines if (data := line.replace(",", " ").strip())],
        )


def _check_single_part(cards: list[_Card], name: str) -> None:
    instances = [lines for keyword, _, lines in cards if keyword == "INSTANCE"]
    if len(instances) > 1 or sum(keyword == "PART" for keyword, _, _ in cards) > 1:
        raise FemtaxisError(
            f"{name} is an assembly of several parts. Merge them, or write the file without parts."
        )
    if any(instances):
        warn(f"{name} moves its part into place. The domain keeps the part's own coordinates.")


def _check_spelt_out(cards: list[_Card], name: str) -> None:
    for keyword, options, lines in cards:
        is_indirect = "INPUT" in options or options.get("SYSTEM", "R").upper() != "R"
        if (keyword in _GENERATORS and lines) or (keyword in ("NODE", "ELEMENT") and is_indirect):
            raise FemtaxisError(
                f"{name} generates, moves or imports nodes or elements with *{keyword}, which is not "
                "supported. Write it again with every node in plain x, y and z."
            )


def _nodes(lines: list[str]) -> np.ndarray:
    # Coordinates that are left out are zero.
    return table([f"{line} 0 0" for line in lines], 4, "nodes")


def _add_elements(raw: RawMesh, element: str, lines: list[str]) -> np.ndarray:
    dims = [(dim, match) for dim, family in _FAMILIES.items() if (match := re.match(family, element))]
    if not dims:
        raise Malformed(f"it has elements of type {element!r}, which are not supported")
    dim, size = dims[0][0], int(dims[0][1][1])
    if element.startswith("B"):
        # A beam's digit is its order, and it may list one more node to orient it.
        size = len(lines[0].split()) - 1
    values = np.array(" ".join(lines).split(), dtype=float)
    if len(values) % (1 + size):
        raise Malformed(f"an element of type {element} does not have {size} nodes")
    rows = values.reshape(-1, 1 + size)
    # A quadratic line has its middle node in the middle.
    curved_line = re.match(r"(T[23]D|DC1D)3|B[23]2", element)
    raw.add(kind_of(dim, size), rows[:, [1, 3, 2]] if curved_line else rows[:, 1:])
    return rows[:, 0]


def _members(lines: list[str], generate: bool, known: dict[str, list[float]]) -> list[float]:
    members: list[float] = []
    by_upper_case = {name.upper(): numbers for name, numbers in known.items()}
    for words in map(str.split, lines):
        if generate:
            first, last, step = (int(word) for word in [*words, "1"][:3])
            check_memory(
                40 * (last - first) / max(step, 1), f"The set {first} to {last}", "Correct its range."
            )
            members += range(first, last + 1, step)
            continue
        # A member may be another set, and may carry the name of its instance.
        for word in (word.rpartition(".")[2] for word in words):
            members += [int(word)] if word.isdigit() else by_upper_case[word.upper()]
    return members
