"""Keeps the files that docstrings' examples write out of the source tree."""

from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def _examples_write_to_a_temporary_folder(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.chdir(tmp_path)
