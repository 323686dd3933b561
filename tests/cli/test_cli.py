"""The command line."""

import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable
from helpers import matched, noise, write_image, xy
from regions import Regions

from astro_ilcdetect.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder with a simulated sky. Returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def call(command):
        try:
            main(command.split())
            status = 0
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    assert call("simulate . --size 200 --n-sources 6 --peak 10")[0] == 0
    return call


def test_the_demo(run, tmp_path):
    status, out, _ = run("demo out")
    assert status == 0
    assert "Recovered 20 of 20 sources, with 0 other rows" in out
    assert len(Regions.read("out/sources.reg")) == len(QTable.read("out/sources.ecsv")) == 20
    assert (tmp_path / "out/sources.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("method", ["adaptive", "milc", "mmilc", "np-milc", "np-mmilc", "all"])
def test_detect(run, method):
    outputs = "--regions c.crtf --maps m.fits --residual r.fits --plot p.pdf"
    status, _, _ = run(f"detect sky.fits --method {method} --threshold 4 -o c.fits {outputs}")
    table = QTable.read("c.fits")
    assert status == 0
    assert len(matched(table, xy(QTable.read("truth.ecsv")), 3)) == 6
    assert len(Regions.read("c.crtf")) == len(table)
    assert fits.getdata("m.fits", "WEIGHTS").shape == (7, 200, 200)
    assert ("source_class" in table.colnames) == (method == "all")


@pytest.mark.parametrize("ending", ["ecsv", "fits", "vot", "csv"])
@pytest.mark.parametrize("method", ["adaptive", "all"])
def test_nothing_found_is_a_success(run, ending, method):
    assert (
        run(
            f"detect sky.fits --method {method} --threshold 500 -o c.{ending} "
            "--regions c.reg --plot p.png"
        )[0]
        == 0
    )
    assert len(QTable.read(f"c.{ending}")) == len(Regions.read("c.reg")) == 0


def test_measure_inspect_and_completeness(run, tmp_path):
    assert run("measure sky.fits --positions truth.ecsv --spectrum powerlaw:-0.7 -o m.ecsv")[0] == 0
    np.testing.assert_allclose(QTable.read("m.ecsv")["a"], QTable.read("truth.ecsv")["a"], rtol=0.3)
    (tmp_path / "p.csv").write_text("name;x;y\nfar;900,5;3\n")
    assert "far" in run("measure sky.fits --positions p.csv")[1]
    out = run("inspect sky.fits --fwhm 20arcsec")[1]
    assert "90 GHz (from FREQ)" in out
    assert "20 x 20 arcsec, PA 0.0 deg (given)" in out
    assert (
        run("completeness sky.fits --fluxes 0.1,100uJy --n-sources 6 -o k.ecsv --plot k.png")[0]
        == 0
    )
    assert list(QTable.read("k.ecsv")["completeness"]) == [0, 1]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("detect absent.fits", "absent.fits"),
        ("detect truth.ecsv", "not a FITS file"),
        ("detect bare.fits", "--fwhm or --psf"),
        ("detect absent.fits -o truth.ecsv", "--overwrite"),
        ("detect sky.fits --maps sky.fits --overwrite", "named twice"),
        ("detect sky.fits -o c.xlsx", ".ecsv"),
        ("detect sky.fits -o nowhere/c.ecsv", "does not exist"),
        ("detect sky.fits --frequencies 1,2GHz", "2 entries for 7 bands"),
        ("detect sky.fits --frequencies 1,2,3,4,5,6,7", "unit"),
        ("detect sky.fits --fwhm wide", "--fwhm"),
        ("detect sky.fits --method mmilc --bands 0,1", "at least 3 bands"),
        ("detect sky.fits --method mmilc --spectrum cmb", "spanned"),
        ("detect sky.fits --method milc --window 18", "odd"),
        ("detect sky.fits --method best", "--method"),
        ("simulate .", "exists"),
    ],
)
def test_a_refusal_is_one_line(run, tmp_path, command, message):
    write_image(tmp_path / "bare.fits", noise(0, (50, 50)))
    before = sorted(tmp_path.iterdir())
    status, out, error = run(command)
    assert (status != 0, out, error.count("\n")) == (True, "", 1)
    assert message in error
    assert sorted(tmp_path.iterdir()) == before


def test_help_imports_nothing_heavy():
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "astro_ilcdetect", "detect", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--threshold" in ran.stdout
    assert not {"photutils", "regions", "numba", "astropy", "numpy"} & set(ran.stderr.split())


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.thorough
def test_an_interrupt_leaves_no_partial_file(tmp_path, stop):
    write_image(tmp_path / "a.fits", np.tile(noise(0, (4, 300, 300)).astype(np.float32), (1, 6, 6)))
    command = "-m astro_ilcdetect detect a.fits --fwhm 7 --method np-milc --maps m.fits -o c.ecsv"
    # A test run in the background would pass on its shell's deafness to Ctrl-C.
    options = {
        "stderr": subprocess.PIPE,
        "text": True,
        "preexec_fn": lambda: signal.signal(stop, signal.SIG_DFL),
    }
    with subprocess.Popen([sys.executable, *command.split()], cwd=tmp_path, **options) as process:
        while process.poll() is None and not list(tmp_path.glob(".*m.fits")):
            time.sleep(0.01)
        process.send_signal(stop)
        error = process.communicate(timeout=120)[1]
    assert (process.returncode, "Traceback" in error) == (130, False)
    assert [path.name for path in tmp_path.iterdir()] == ["a.fits"]
