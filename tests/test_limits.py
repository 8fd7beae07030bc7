import pytest

from femtaxis import FemtaxisError
from femtaxis.limits import check_disk, check_memory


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
