import warnings
from pathlib import Path

import pytest

from torch_genten.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, table=None):
        if table:
            Path("t").write_text(table)
        with warnings.catch_warnings(action="always"):
            return main(line.split()), *capsys.readouterr()

    return run
