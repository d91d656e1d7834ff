"""Run the command line in this process, in an empty folder."""

import csv
import io
import warnings
from types import SimpleNamespace

import pytest

import mdq
from mdq._cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(words, *paths, status=0):
        with warnings.catch_warnings():
            warnings.simplefilter("always", mdq.AccuracyWarning)
            try:
                found = main([*words.split(), *map(str, paths)])
            except SystemExit as stop:
                found = stop.code
        out, err = capsys.readouterr()
        assert found == status, err
        return SimpleNamespace(out=out, err=err, rows=list(csv.reader(io.StringIO(out))))

    return run
