import codecs

import pytest

from femtaxis import FemtaxisError, FemtaxisWarning
from femtaxis.support.textfiles import read_text

TEXT = 'name = "Île α"\nrate = 2\n'


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (2 * codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
    ],
)
def test_every_unicode_form_gives_the_same_text(tmp_path, mark, encoding, newline):
    path = tmp_path / "étude 1.toml"
    path.write_bytes(mark + TEXT.replace("\n", newline).encode(encoding))
    assert read_text(path) == TEXT


def test_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    path = tmp_path / "old.csv"
    path.write_bytes("a\r\nLéman €\r\n\x1a".encode("cp1252"))
    with pytest.warns(FemtaxisWarning, match="Windows-1252: line 2"):
        assert read_text(path) == "a\nLéman €\n"


@pytest.mark.parametrize("data", [b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "cut".encode("utf-16")[:-1]])
def test_binary_and_damaged_files_are_refused(tmp_path, data):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(FemtaxisError, match="not a text file"):
        read_text(tmp_path / "file")


def test_bad_paths_are_explained(tmp_path):
    (tmp_path / "case.toml").touch()
    with pytest.raises(FemtaxisError, match=r"no file .* Did you mean 'case\.toml'"):
        read_text(tmp_path / "csae.toml")
    with pytest.raises(FemtaxisError, match="is a folder"):
        read_text(tmp_path)
    with pytest.raises(FemtaxisError, match="web address"):
        read_text("https://example.invalid/case.toml")
    with pytest.raises(FemtaxisError, match="no file"):
        read_text("~no-such-user/case.toml")
