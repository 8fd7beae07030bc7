"""Keep numba's cache right across upgrades, and when several processes fill it at once.

numba numbers a function's compiled versions from an index that it reads and rewrites without a lock. Two
processes that compile for different numbers of fields can take the same number, and the index then names
the wrong machine code for good.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from filelock import FileLock
from numba.core.caching import IndexDataCacheFile


class _StampedFile(IndexDataCacheFile):
    """Stamps the machine code as well as the index.

    numba writes the index first and reuses the names of old files. A process that dies between the two
    leaves a new index that names old code.
    """

    def save(self, key: Any, code: Any) -> None:
        super().save(key, (self._source_stamp, key, code))

    def load(self, key: Any) -> Any:
        entry = super().load(key)
        return entry[2] if entry and entry[0] == self._source_stamp and entry[1] == key else None


def keep_on_disk(kernel: Any, stamp: str) -> None:
    """Cache a numba function's machine code for as long as ``stamp`` stays the same."""
    kernel.enable_caching()
    cache = kernel._cache
    cache._cache_file = _StampedFile(cache.cache_path, cache._impl.filename_base, stamp)


def lock_kernel_cache() -> None:
    """Make this process take a lock whenever it reads or writes the cache."""
    IndexDataCacheFile.save = _locked(IndexDataCacheFile.save, may_go_without=False)
    IndexDataCacheFile.load = _locked(IndexDataCacheFile.load, may_go_without=True)


def _locked(method: Callable[..., Any], may_go_without: bool) -> Callable[..., Any]:
    def locked(cache: Any, *arguments: Any) -> Any:
        lock = FileLock(Path(cache._cache_path, "numba.lock"), timeout=60)
        try:
            lock.acquire()
        except (OSError, NotImplementedError):
            # Where nobody can lock, nobody writes, so reading is safe.
            return method(cache, *arguments) if may_go_without else None
        try:
            return method(cache, *arguments)
        finally:
            lock.release()

    return locked
