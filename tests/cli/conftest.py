from types import SimpleNamespace

import pytest

from jgibbs._cli.main import main


@pytest.fixture
def jgibbs(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder. An exception, which a user would see as a traceback, fails the test."""
    monkeypatch.chdir(tmp_path)

    def run(words, *more):
        status = main([*words.split(), *map(str, more)])
        return SimpleNamespace(status=status, **capsys.readouterr()._asdict())

    return run
