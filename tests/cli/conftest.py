"""Running the command line from a test."""

import json

import pytest

from discogpu.cli.main import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The JSON report, or None after an error, and what was said on standard error."""
    monkeypatch.chdir(tmp_path)

    def run(path, formula="y1 + y2 ~ group", *flags):
        status = main(["run", str(path), formula, "--format", "json", "--seed", "1", *flags])
        out, err = capsys.readouterr()
        return None if status else json.loads(out or "{}"), err

    return run
