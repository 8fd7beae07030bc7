"""Note the files, folders, variables and packages that a case reads, in the process that runs it.

Python announces what it opens (PEP 578). Compiled libraries do not, so their entries are wrapped.
"""

import functools
import inspect
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

from .authorship import is_library_file, is_users
from .inputs import FILE, FOLDER, LINK, PACKAGE, PLACE, UNSEEN, VARIABLE, Inputs, digest_of, text_digest
from .supervisor import OWN_VARIABLES

# What these read is their own caches and settings, or source lines for a message.
_HOUSEKEEPING = (
    "importlib._bootstrap",
    "numba",
    "filelock",
    "tempfile",
    "linecache",
    "threadpoolctl",
    "matplotlib.font_manager",
)
_SYSTEM = ("/proc/", "/sys/", "/dev/")
_PROGRAMS = ("subprocess.Popen", "os.system", "os.posix_spawn", "os.spawn", "os.fork")
# These read in compiled code, through more entries than can be wrapped.
_OPAQUE = (
    "osgeo", "fiona", "tables", "duckdb", "polars", "cv2", "vtk", "joblib.parallel",
    "pyarrow.csv", "pyarrow.feather", "pyarrow.parquet",
)  # fmt: skip
_ENTRIES = {
    "rasterio": ["open"],
    "pyogrio.util": ["get_vsi_path_or_buffer"],
    "gmsh": ["open", "merge"],
}
_USER = "__main__"


class Tracker:
    """There is one for a process, since its hooks cannot be taken out again."""

    def __init__(self) -> None:
        self._inputs: Inputs = {}
        self._probed: set[str] = set()  # files that were only asked about
        self._written: set[str] = set()
        self._appended: set[str | None] = set()  # what was in these before can still be read
        self._is_on, self._has_users_modules, self._busy = False, False, threading.local()
        self._environment = dict(os.environ)
        sys.addaudithook(self._audit)
        _import_from_source(self._imported)
        after_import(self._wrap_library)
        self._wrap_os()

    @contextmanager
    def following(self) -> Iterator[Inputs]:
        """Yield a dict, which holds the inputs of the block once that has ended."""
        # A module stays loaded, and with it whatever it has read for an earlier case.
        earlier = self._inputs if self._has_users_modules else {}
        found: Inputs = {}
        place, self._inputs, self._probed, self._written = digest_of(PLACE), {}, set(), set()
        self._appended = set()
        self._is_on = True
        try:
            yield found
        finally:
            self._is_on = False
            for path in list(self._probed):
                if path in self._appended or self._is_output(Path(path)):
                    del self._inputs[f"{FILE} {path}"]
            for label in self._inputs.keys() & {f"{FILE} {path}" for path in list(self._written)}:
                self._inputs[label] = digest_of(label)  # updated in place: only a later change counts
            self._inputs |= earlier
            found |= self._inputs
            if any(label.startswith((FILE, FOLDER, LINK)) for label in found):
                found[f"{PLACE} folder"] = place  # from another, the same names are other files
            found |= {f"{UNSEEN} {name}": None for name in _OPAQUE if name in sys.modules}
            found |= dict.fromkeys(f"{PACKAGE} {name}" for name in _packages())

    def _guarded(self, action: Callable[..., Any], *arguments: Any) -> None:
        """Call ``action`` with the caller's package first, unless it is housekeeping or this very call."""
        if not self._is_on or getattr(self._busy, "is_set", False):
            return
        self._busy.is_set = True
        try:
            if caller := _caller(inspect.currentframe()):
                action(caller, *arguments)
        finally:
            self._busy.is_set = False

    def _audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open":
            self._guarded(self._opened, arguments[0], arguments[2])
        elif event in ("os.listdir", "os.scandir"):
            self._guarded(self._listed, arguments[0] or ".")
        elif event in ("os.remove", "os.mkdir") and arguments[-1] == -1:  # not relative to another folder
            self._guarded(self._wrote, arguments[0], event == "os.mkdir")
        elif event in ("tempfile.mkdtemp", "tempfile.mkstemp"):
            self._written.add(os.fsdecode(arguments[0]))
        elif event in ("os.rename", "os.symlink", "os.link"):
            self._guarded(self._moved, *arguments[:2])
        elif event in ("sqlite3.connect", "ctypes.dlopen"):
            self._guarded(self._read, arguments[0])
        elif event in _PROGRAMS:
            self._guarded(self._started)
        elif event == "socket.connect":
            self._guarded(lambda _: self._inputs.setdefault(f"{UNSEEN} the network"))

    def _imported(self, file: str) -> None:
        self._has_users_modules, self._busy.is_set = True, True
        try:
            self._read(_USER, file)
        finally:
            self._busy.is_set = False

    def _path(self, name: Any) -> str | None:
        """Return the absolute path of what may be an input: not a descriptor, nor the case's own output."""
        if not isinstance(name, str | bytes | os.PathLike):
            return None
        path = Path(os.fsdecode(name)).absolute()
        if "\0" in str(path) or (str(path).startswith(_SYSTEM) and path.parts[2] != "shm"):
            return None
        return None if self._is_output(path) or is_library_file(str(path)) else str(path)

    def _is_output(self, path: Path) -> bool:
        return not self._written.isdisjoint(map(str, (path, *path.parents)))

    def _note(self, label: str) -> None:
        if label not in self._inputs:
            self._inputs[label] = digest_of(label)

    def _read(self, caller: str, name: Any) -> None:
        if path := self._path(name):
            self._note(f"{FILE} {path}")
            self._probed.discard(path)

    def _probe(self, caller: str, name: Any) -> None:
        """A library that asks about a file may go on to read it unseen. femtaxis opens what it reads."""
        path = self._path(name)
        if not path or f"{FILE} {path}" in self._inputs or os.path.isdir(path):  # noqa: PTH112 (never raises)
            return
        if caller != "femtaxis" or not os.path.exists(path):  # noqa: PTH110
            self._note(f"{FILE} {path}")
            self._probed.add(path)

    def _opened(self, caller: str, name: Any, flags: int) -> None:
        if not flags & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL):
            self._read(caller, name)
        if flags & os.O_APPEND:
            self._appended.add(self._path(name))
        elif flags & (os.O_WRONLY | os.O_RDWR):
            self._wrote(caller, name)

    def _wrote(self, caller: str, name: Any, is_folder: bool = False) -> None:
        # All in a folder that the case makes is its output, but mkdir is also tried on those that exist.
        if (path := self._path(name)) and not (is_folder and Path(path).exists()):
            self._written.add(path)

    def _moved(self, caller: str, source: Any, target: Any) -> None:
        self._read(caller, source)
        self._wrote(caller, target)

    def _listed(self, caller: str, name: Any) -> None:
        if caller != "femtaxis" and (path := self._path(name)):
            self._note(f"{FOLDER} {path}")

    def _resolved(self, caller: str, name: Any) -> None:
        if path := self._path(name):
            self._note(f"{LINK} {path}")

    def _started(self, caller: str) -> None:
        if caller == _USER:
            self._inputs[f"{UNSEEN} another process"] = None

    def _looked_up(self, caller: str, name: str) -> None:
        if caller == _USER and name not in OWN_VARIABLES:
            self._inputs[f"{VARIABLE} {name}"] = text_digest(self._environment.get(name))

    def _handed_over(self, caller: str, name: Any, mode: Any) -> None:
        """Note a file that a compiled library is about to open."""
        mode = mode if isinstance(mode, str) else "r"
        if (path := self._path(name)) and not mode.startswith(("w", "x")):
            self._read(caller, path)
            # An address, a folder and a virtual raster all stand for other files.
            if mode == "r" and (not Path(path).is_file() or path.lower().endswith(".vrt")):
                self._inputs[f"{UNSEEN} {os.fsdecode(name)}"] = None
        if mode != "r":
            self._wrote(caller, name)

    def _reporting(self, entry: Callable[..., Any], skipped: int = 0) -> Callable[..., Any]:
        """Wrap a function whose arguments, after some ``skipped`` ones, are a file and perhaps a mode."""

        @functools.wraps(entry)
        def reporting(*arguments: Any, **options: Any) -> Any:
            named = (options[key] for key in ("fp", "name", "filename", "fileName") if key in options)
            name, mode, *_ = *arguments[skipped:], *named, None, None
            if options.get("memory") is None and not isinstance(name, bytes):
                self._guarded(self._handed_over, name, options.get("mode", mode))
            return entry(*arguments, **options)

        return reporting

    def _wrap_library(self, module: ModuleType) -> None:
        for name in _ENTRIES.get(module.__name__, ()):
            if hasattr(module, name):
                setattr(module, name, self._reporting(getattr(module, name)))
        if module.__name__ == "h5py":
            module.File.__init__ = self._reporting(module.File.__init__, 1)
        elif module.__name__ == "netCDF4":  # a compiled class cannot be changed
            members = {"__init__": self._reporting(module.Dataset.__init__, 1), "__slots__": ()}
            dataset = type("Dataset", (module.Dataset,), members)
            vars(module)["Dataset"] = vars(module._netCDF4)["Dataset"] = dataset

    def _wrap_os(self) -> None:
        plain_stat, plain_readlink, environ = os.stat, os.readlink, type(os.environ)
        plain_item = environ.__getitem__

        @functools.wraps(plain_stat)
        def stat(path: Any, **options: Any) -> os.stat_result:
            if options.get("dir_fd") is None:
                self._guarded(self._probe, path)
            return plain_stat(path, **options)

        @functools.wraps(plain_readlink)
        def readlink(path: Any, **options: Any) -> Any:
            if options.get("dir_fd") is None:
                self._guarded(self._resolved, path)
            return plain_readlink(path, **options)

        def item(variables: Any, name: Any) -> Any:
            self._guarded(self._looked_up, os.fsdecode(name))
            return plain_item(variables, name)

        for able in (os.supports_dir_fd, os.supports_fd, os.supports_follow_symlinks):
            able |= {new for old, new in ((plain_stat, stat), (plain_readlink, readlink)) if old in able}
        os.stat, os.readlink, environ.__getitem__ = stat, readlink, item  # type: ignore


def _caller(frame: FrameType | None) -> str | None:
    """Return the package that asked, through the standard library or not. None stands for housekeeping."""
    caller = None
    while frame := frame and frame.f_back:
        name = str(frame.f_globals.get("__name__"))
        top = name.partition(".")[0]
        if is_users(name):
            return caller or _USER
        if name.startswith(_HOUSEKEEPING) and frame.f_code.co_name != "get_data":  # pkgutil reads data so
            return None
        if name != __name__ and top not in sys.stdlib_module_names:
            caller = caller or top
    return caller or _USER


def _packages() -> list[str]:
    """Return the top-level names that have been imported from files."""
    names = (name for name, module in list(sys.modules.items()) if isinstance(module, ModuleType))
    tops = sorted({name for name in names if "." not in name} - sys.stdlib_module_names - {_USER})
    return [name for name in tops if vars(sys.modules[name]).keys() & {"__file__", "__path__"}]


def after_import(action: Callable[[ModuleType], None]) -> None:
    """Call ``action`` with each module as soon as its source has run."""
    execute = SourceFileLoader.exec_module

    def exec_module(loader: SourceFileLoader, module: ModuleType) -> None:
        execute(loader, module)
        action(module)

    SourceFileLoader.exec_module = exec_module  # type: ignore


def _import_from_source(note: Callable[[str], None]) -> None:
    """Call ``note`` with each of the user's files that is imported, and pass over its cached bytecode.

    Python takes that for current after an edit that keeps the size, within the same second.
    """
    stats = SourceFileLoader.path_stats

    def path_stats(loader: SourceFileLoader, path: str) -> Any:
        if is_library_file(path):
            return stats(loader, path)
        note(path)
        raise OSError  # the loader's way to say that there is no bytecode to read or write

    SourceFileLoader.path_stats = path_stats  # type: ignore
