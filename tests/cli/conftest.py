import pytest
from click.testing import CliRunner

from femtaxis.cli.main import main


@pytest.fixture
def femtaxis(tmp_path, monkeypatch):
    """Return a runner of the command in an empty folder. A traceback or the wrong status fails the test."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run
