"""Compiled kernels are kept away from the package, and never outlive their source."""

import shutil
from pathlib import Path

from astro_ilcdetect.compiled import jit, symmetric


def test_kernels_are_cached_outside_the_package():
    symmetric.pair(2, 1)
    assert list(jit.cache_folder().rglob("symmetric.pair*.nbi"))
    assert not list(Path(jit.__file__).parents[1].rglob("*.nbi"))


def test_an_edit_to_any_kernel_gives_a_new_folder(tmp_path, monkeypatch):
    copy = shutil.copytree(Path(jit.__file__).parent, tmp_path / "compiled")
    monkeypatch.setattr(jit, "__file__", str(copy / "jit.py"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    before = jit.cache_folder.__wrapped__()
    assert jit.cache_folder.__wrapped__() == before
    (copy / "simd.py").write_text("# changed\n")
    assert jit.cache_folder.__wrapped__() not in (before, None)


def test_a_folder_that_cannot_be_made_means_no_cache(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file"))
    assert jit.cache_folder.__wrapped__() is None
