"""Compiled kernels are kept away from the package, and a bad cache never stops a run."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from astro_ilcdetect._kernels import compiling
from astro_ilcdetect._kernels.cells import resample

DRAW = """
import numpy as np
from astro_ilcdetect._kernels.drawing import add_gaussians
image = np.zeros((30, 30))
add_gaussians(image, np.array([[14.0, 15.0]]), np.array([[4.0, 0.0, 4.0]]), np.ones(1))
print(image.sum() / (8 * np.pi))
"""
SEARCH = """
import numpy as np
import astro_ilcdetect as ilc
y, x = np.indices((30, 30))
image = 40 * np.exp(-((x - 14) ** 2 + (y - 15) ** 2) / 3.25)
image += np.random.default_rng(0).normal(size=image.shape)
print(ilc.AdaptiveILCFinder(5, 3.0)(image)["a"][0] / 40)
"""


def run(script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return float(done.stdout), "compiling" in done.stderr


def test_a_damaged_cache_is_compiled_again_and_then_mended(tmp_path):
    def compiles():
        total, compiled = run(DRAW, NUMBA_CACHE_DIR=str(tmp_path))
        assert total == pytest.approx(1)
        return compiled

    assert [compiles(), compiles()] == [True, False]
    assert not list(Path(compiling.__file__).parent.rglob("*.nbi"))
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(b"")
    assert [compiles(), compiles(), compiles()] == [True, True, False]


def test_a_kernels_own_error_is_not_taken_for_a_damaged_cache(monkeypatch):
    forgotten = []
    monkeypatch.setattr(compiling, "_forget", forgotten.append)
    terms = np.zeros((2**40, 0), int), np.zeros((2**40, 0))
    with pytest.raises(MemoryError):
        resample(np.ones((2, 2, 1)), *terms, np.zeros((2**10, 0), int), np.zeros((2**10, 0)))
    assert not forgotten


def test_a_search_runs_without_the_compiler():
    assert run(SEARCH, NUMBA_DISABLE_JIT="1") == (pytest.approx(1, abs=0.1), False)


def test_an_edit_gives_a_new_folder_and_old_ones_are_removed(tmp_path, monkeypatch):
    source = tmp_path / "kernel.py"
    monkeypatch.setattr(compiling, "_SOURCES", [source])
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    source.write_text("# first\n")
    before = compiling.cache_folder.__wrapped__()
    os.utime(before, (0, 0))
    source.write_text("# second\n")
    assert compiling.cache_folder.__wrapped__() not in (before, None)
    assert not before.exists()


def test_a_folder_that_cannot_be_made_means_no_cache(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file"))
    assert compiling.cache_folder.__wrapped__() is None
