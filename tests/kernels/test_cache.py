"""Compiled kernels are kept away from the package, and never outlive their source."""

import shutil
from pathlib import Path

from helpers import make, scene

from astro_ilcdetect._kernels import fit_solver, jit, shape_fit, shape_model, stamps, symmetric
from astro_ilcdetect.engine import head_start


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


def test_the_head_start_compiles_the_very_kernels_that_a_search_calls():
    kernels = (
        fit_solver._fit_groups,
        stamps.cut_stamps,
        shape_fit.minimise,
        shape_model.normal_equations,
    )
    kernels += (shape_model.subtract_models,)
    make("adaptive")(scene([[80, 70]], sigma=4.5))
    head_start.compile_fits()
    assert [len(kernel.signatures) for kernel in kernels] == [1] * 5


def test_the_second_process_runs_only_if_it_can_help_and_ends_with_the_run(tmp_path, monkeypatch):
    head_start.compile_fits()
    with head_start.head_start(2) as process:
        assert process is None  # all is compiled
    monkeypatch.setattr(fit_solver, "cache_folder", lambda: tmp_path)
    with head_start.head_start(1) as process:
        assert process is None
    with head_start.head_start(2) as process:
        assert process.wait(300) == 0
    with head_start.head_start(2) as process:
        assert process.poll() is None
    assert process.poll() is not None
