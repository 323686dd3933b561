"""The command-line forms of the survey's steps, and the help pages."""

import re
import shlex

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable
from helpers import FWHM, noise, sky_wcs, spots, write_image

import astro_ilcdetect as ilc
from astro_ilcdetect.cli import ilcdetect, main

SHAPE = 160, 160
PLACES = [[40, 50], [110, 100]]
CARDS = {"BUNIT": "mJy/beam", "BMAJ": FWHM / 3600, "BMIN": FWHM / 3600, "BPA": 0.0}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command beside maps of two 50 mJy sources, polarised by 20 % at 67.5 degrees."""
    monkeypatch.chdir(tmp_path)
    stokes = np.multiply.outer([50, -(50**0.5), 50**0.5], spots(SHAPE, PLACES))
    stokes += noise(0, stokes.shape)
    write_image("iqu.fits", stokes, sky_wcs(SHAPE), CTYPE3="STOKES", **CARDS)
    for name, image in zip("iqu", stokes, strict=True):
        write_image(f"{name}.fits", image, sky_wcs(SHAPE), **CARDS)
    (tmp_path / "places.csv").write_text("x,y\n40,50\n")

    def call(command):
        try:
            main(command.split())
            status = 0
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


def test_detect_goes_on_to_depth_and_counts(run, tmp_path):
    options = "--deboost --slope 1 --depth d.fits --counts n.ecsv --counts-plot n.png"
    status, out, _ = run(f"detect i.fits -o s.fits {options} --bins 10,40,60mJy")
    assert (status, out.partition(";")[0]) == (0, "2 sources above 5 sigma (0 doubtful)")
    sources, counts = QTable.read("s.fits"), QTable.read("n.ecsv")
    assert u.allclose(sources["band_deboosted_flux"], 50 * u.mJy, rtol=0.02)
    assert sources.meta["deboost_slope"] == counts.meta["counts_slope"] == 1
    depth = np.median(fits.getdata("d.fits", "FLUX_ERR")) * u.Jy
    assert u.allclose(sources["band_flux_err"], depth, rtol=0.15)
    assert u.allclose(counts["dn_ds"], [0, 2] / (20 * u.mJy * (160 * u.arcsec) ** 2), rtol=0.01)
    assert (tmp_path / "n.png").read_bytes().startswith(b"\x89PNG")


def test_detect_sums_components_but_subtracts_each_one(run, monkeypatch):
    search = ilc.AdaptiveILCFinder.catalog

    def as_one_source(finder, cube):
        table = search(finder, cube)
        table["source_id"] = 1
        return table[: len(PLACES)]

    monkeypatch.setattr(ilc.AdaptiveILCFinder, "catalog", as_one_source)
    assert run("detect i.fits --sum-components -o s.ecsv --residual r.fits --regions s.reg")[0] == 0
    (source,) = QTable.read("s.ecsv")
    assert u.allclose(source["band_total_flux"], 100 * u.mJy, rtol=0.02)
    assert fits.getdata("r.fits").std() == pytest.approx(1, abs=0.03)


def test_a_step_that_is_refused_does_not_lose_the_search(run):
    fits.delval("i.fits", "BUNIT")
    status, _, error = run("detect i.fits -o s.ecsv --deboost")
    assert (status, len(QTable.read("s.ecsv"))) == (1, 2)
    assert "no fluxes in Jy" in error


@pytest.mark.parametrize("files", ["iqu.fits", "i.fits --q-file q.fits --u-file u.fits"])
def test_measure_polarization(run, files):
    assert run(f"measure {files} --positions places.csv --polarization -o p.ecsv")[0] == 0
    (row,) = QTable.read("p.ecsv")
    assert u.allclose(row["band_polarized_flux"] / row["band_total_flux"], 0.2, atol=0.015)
    assert u.allclose(row["band_polarization_angle"], 67.5 * u.deg, atol=2 * u.deg)


def test_purity_and_completeness_of_a_size(run):
    assert run("purity i.fits -o p.ecsv")[0] == 0
    assert set(QTable.read("p.ecsv")["purity"]) == {1.0}
    assert run("completeness i.fits --size 7arcsec --fluxes 90mJy --n-sources 2 -o c.ecsv")[0] == 0
    curve = QTable.read("c.ecsv")
    assert (curve["completeness"][0], curve.meta["injected_size"]) == (1, "7.0 arcsec")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("detect i.fits --counts n.ecsv", "need --bins"),
        ("detect i.fits --counts n.ecsv --bins 1,2", "with a unit"),
        ("detect i.fits --mask q.fits,u.fits --depth u.fits --overwrite", "named twice"),
        ("measure i.fits --positions places.csv --polarization", "no Stokes Q"),
        ("measure i.fits --positions places.csv --q-file q.fits", "need --polarization"),
        ("completeness i.fits --size 1,2pix", "one value"),
    ],
)
def test_options_that_do_not_fit_are_refused_before_the_work(run, command, message):
    status, out, error = run(command)
    assert (status != 0, out, error.count("\n")) == (True, "", 1)
    assert message in error


def test_help_has_whole_summaries_and_grouped_options(run):
    listed = " ".join(run("--help")[1].split())
    for command in ilcdetect.commands.values():
        assert " ".join(command.help.partition("\n\n")[0].split()) in listed
    page = run("detect --help")[1]
    headings = re.findall(r"(?m)^(\w.*):$", page)
    assert (headings[:2], headings[-1]) == (["Reading the maps", "The finder"], "Examples")
    assert page.index("--fwhm") < page.index("The finder:") < page.index("--threshold")


@pytest.mark.parametrize("name", ["detect", "measure", "completeness", "purity", "estimate-psf"])
def test_the_examples_in_the_help_are_valid_commands(run, name):
    text = run(f"{name} --help")[1].partition("Examples:")[2].replace("\\\n", "")
    examples = re.findall(r"(?m)^ +ilcdetect (.*)", text)
    assert examples
    for command, *arguments in map(shlex.split, examples):
        assert ilcdetect.commands[command].make_context(command, arguments).params["files"]
