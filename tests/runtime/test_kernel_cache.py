import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import femtaxis
from femtaxis.runtime.kernel_cache import keep_on_disk

PROBE = """
from .native import kernel
from .probe_helper import doubled
from .probe_settings import OFFSET

@kernel
def probe(a):
    return doubled(a) + OFFSET
"""
HELPER = "from .native import subroutine\n@subroutine\ndef doubled(a):\n    return {} * a\n"
REPORT = "from femtaxis.runtime.probe import probe; print(probe(1), sum(probe.stats.cache_hits.values()))"


def test_a_kernel_is_compiled_again_exactly_when_something_in_it_changes(tmp_path):
    package = tmp_path / "femtaxis"
    shutil.copytree(Path(femtaxis.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def value_and_hits(**files):
        for name, text in files.items():
            (package / "runtime" / f"{name}.py").write_text(text)
        printed = subprocess.check_output([sys.executable, "-c", REPORT], cwd=tmp_path, env=environment)
        return [int(word) for word in printed.split()]

    assert value_and_hits(probe=PROBE, probe_helper=HELPER.format(2), probe_settings="OFFSET = 10") == [12, 0]
    assert value_and_hits(probe_settings="OFFSET = 10\nUNUSED = 1", vectors="") == [12, 1]
    assert value_and_hits(probe_settings="OFFSET = 20") == [22, 0]
    assert value_and_hits(probe_helper=HELPER.format(3)) == [23, 0]
    (package / "_version.py").write_text('__version__ = "99"')
    assert value_and_hits() == [23, 0]


def test_an_interrupted_save_does_not_bring_old_code_back(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def cache_file(stamp):
        function = numba.njit(lambda: 0)
        keep_on_disk(function, stamp)
        return function._cache._cache_file

    old, new = cache_file("old"), cache_file("new")
    old.save("key", "old code")
    assert old.load("key") == "old code"
    new._save_data = None  # the index is written, and the code is not
    with pytest.raises(TypeError):
        new.save("key", "new code")
    assert new.load("key") is None
