import subprocess
import sys

import pytest

from femtaxis import FemtaxisError
from femtaxis.support import limits
from femtaxis.support.limits import check_disk, check_memory


def test_too_much_is_refused_with_the_estimate_until_overridden(tmp_path, monkeypatch):
    monkeypatch.delenv("FEMTAXIS_NO_LIMITS", raising=False)
    folder = tmp_path / "not" / "yet"
    check_memory(1e6, "A little", "Ask for less.")
    check_disk(1e3, folder, "A little", "Ask for less.")
    with pytest.raises(
        FemtaxisError, match=r"A lot needs about 500 TB of memory.*less.*FEMTAXIS_NO_LIMITS=1"
    ):
        check_memory(5e14, "A lot", "Ask for less.")
    with pytest.raises(FemtaxisError, match="of disk space"):
        check_disk(1e20, folder, "A lot", "Ask for less.")
    monkeypatch.setenv("FEMTAXIS_NO_LIMITS", "1")
    check_memory(5e14, "A lot", "Ask for less.")
    check_disk(1e20, folder, "A lot", "Ask for less.")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_what_ulimit_would_refuse_is_refused_first(kind, monkeypatch):
    monkeypatch.delenv("FEMTAXIS_NO_LIMITS", raising=False)
    script = f"""
import resource
from femtaxis.support.limits import memory_limit
resource.setrlimit(resource.{kind}, (10**9, 10**9))
room = memory_limit()
assert 5e8 < room < 1e9
held = bytearray(3 * 10**8)
assert abs(room - memory_limit() - 3e8) < 1e7
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_jobs_control_group_counts(tmp_path, monkeypatch):
    monkeypatch.delenv("FEMTAXIS_NO_LIMITS", raising=False)
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "job" / "memory.max").write_text("1000000\n")
    (tmp_path / "job" / "step" / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text("0::/job/step\n")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    assert limits.memory_limit() == 1e6
