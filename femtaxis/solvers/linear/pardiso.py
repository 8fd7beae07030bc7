"""Calls to PARDISO (Schenk and Gärtner 2004) in Intel's oneMKL, which the extra ``fast`` installs.

It runs on one thread. So its results repeat exactly, it survives a fork, and it brings no second OpenMP
library into the process.
"""

import ctypes
import os
import re
import sys
import threading
from collections.abc import Callable
from functools import cache
from importlib import metadata

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

# The numbers of the reference manual: kinds of matrix, phases, errors, and places in ``iparm`` from 0.
_REAL, _COMPLEX = 11, 13
_ANALYSE, _FACTOR, _SOLVE, _FREE_FACTORS, _FREE_ALL = 11, 22, 33, 0, -1
_NO_MEMORY, _ZERO_PIVOT = -2, -4
_PERMUTATION, _TRANSPOSED, _PERTURBED, _SYMBOLIC_KB, _NUMERIC_KB = 4, 11, 13, 15, 16
_SETTINGS = {
    0: 1,  # no defaults. They scale and match by the values, and the analysis must suit any values.
    1: 2,  # nested dissection, by METIS
    9: 16,  # a pivot below 1e-16 counts as zero
    34: 1,  # indices start at 0
}
_SEQUENTIAL = 1


@cache
def library() -> ctypes.CDLL | None:
    """Return oneMKL, or None if it is not installed or does not load."""
    try:
        files = metadata.files("mkl") or []
        path = next(file for file in files if re.fullmatch(r"(lib)?mkl_rt\.(so\.\d+|\d+\.dll)", file.name))
        mkl = ctypes.CDLL(str(path.locate()))
    except (metadata.PackageNotFoundError, StopIteration, OSError):
        return None
    if "ILP64" in os.environ.get("MKL_INTERFACE_LAYER", "").upper():  # its integers would not be ours
        return None
    if "MKL_THREADING_LAYER" not in os.environ:
        mkl.MKL_Set_Threading_Layer(_SEQUENTIAL)
    return mkl


class Handle:
    """The symbolic analysis of a sorted pattern, with room for the factors of one matrix at a time.

    Without an ``order`` of elimination it finds one.
    """

    def __init__(self, pattern: sparse.csr_array, dtype: np.dtype, order: NDArray | None = None) -> None:
        self._mkl, self._lock = library(), threading.Lock()
        self._state, self._settings = np.zeros(64, np.intp), np.zeros(64, np.int32)
        self._settings[list(_SETTINGS)] = list(_SETTINGS.values())
        self._settings[_PERMUTATION] = 2 if order is None else 1  # return one, or take one
        self.order = np.zeros(pattern.shape[0], np.int32) if order is None else order.copy()
        self._pattern = pattern.indptr.astype(np.int32), pattern.indices.astype(np.int32)
        self.dtype, self._values = dtype, np.ones(pattern.nnz, dtype)
        self._call(_ANALYSE)
        self.memory = 1024.0 * self._settings[[_SYMBOLIC_KB, _NUMERIC_KB]].sum(dtype=float)  #: in bytes
        #: About the number of entries in the factors. PARDISO's own count overflows.
        self.entries = 1024 * int(self._settings[_NUMERIC_KB]) // dtype.itemsize

    def factor(self, values: NDArray) -> bool:
        """Tell whether that succeeded. Rows are exchanged only within supernodes, so a pivot may be zero."""
        self._values[:] = values
        return self._call(_FACTOR) and not self._settings[_PERTURBED]

    def solve(self, right: NDArray, transposed: bool) -> NDArray:
        if len(right) != len(self.order):
            raise ValueError(f"The right-hand side has {len(right)} rows, not {len(self.order)}.")
        right = np.asfortranarray(right, self.dtype)
        solution = np.empty_like(right)
        with self._lock:
            self._settings[_TRANSPOSED] = 2 if transposed else 0  # 1 would conjugate as well
            if right.size:
                self._call(_SOLVE, right, solution)
        return solution

    def free_factors(self) -> None:
        self._call(_FREE_FACTORS)

    def __del__(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        if not is_finalizing() and self._state.any():
            self._call(_FREE_ALL)

    def _call(self, phase: int, right: NDArray | None = None, solution: NDArray | None = None) -> bool:
        assert self._mkl
        kind, size, error = _COMPLEX if self.dtype.kind == "c" else _REAL, len(self.order), ctypes.c_int()
        count = 1 if right is None else right.size // size
        arguments = (self._state, 1, 1, kind, phase, size, self._values, *self._pattern, self.order, count)
        threads = self._mkl.MKL_Set_Num_Threads_Local(1)  # in case another package chose a threading layer
        try:
            self._mkl.pardiso(
                *map(_address, (*arguments, self._settings, 0, right, solution)), ctypes.byref(error)
            )
        finally:
            self._mkl.MKL_Set_Num_Threads_Local(threads)
        if error.value not in (0, _ZERO_PIVOT):
            raise (MemoryError if error.value == _NO_MEMORY else RuntimeError)(
                f"PARDISO's error {error.value}"
            )
        return not error.value


def _address(value: NDArray | int | None) -> object:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(value.ctypes.data)
    return ctypes.byref(ctypes.c_int(value or 0))
