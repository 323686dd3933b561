"""The report, in a real browser."""

import shutil
import sys
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy_healpix import HEALPix
from helpers import KINDS, make, scene

import astro_ilcdetect as ilc
from astro_ilcdetect.cli import main
from astro_ilcdetect.display.report.provenance import finder_of, script_for

MARKUP = '</script><img src=x onerror="alert(1)">{{ 7 * 7 }}'


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    program = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    with api.sync_playwright() as playwright:
        try:
            launched = playwright.chromium.launch(executable_path=program)
        except api.Error:
            pytest.skip(
                "there is no browser: install Chromium, or run `playwright install chromium`"
            )
        yield launched
        launched.close()


@pytest.fixture
def visit(browser):
    """Open a report, and fail if it ever logs an error, opens a dialog or asks for anything but itself."""
    page, faults = browser.new_page(), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error.message))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda asked: asked.is_navigation_request() or faults.append(asked.url))

    def go(path):
        page.goto(Path(path).resolve().as_uri())
        return page

    yield go
    page.close()
    assert faults == []


@pytest.fixture(scope="module")
def found():
    cube, _ = ilc.simulate.sky(2, size=150, n_sources=5, peak=20)
    return cube, ilc.AdaptiveILCFinder(spectrum="powerlaw:-0.7")(cube)


@pytest.fixture(scope="module")
def sphere():
    grid, place = HEALPix(32, "nested", "galactic"), SkyCoord(120, 40, unit="deg", frame="galactic")
    distance = grid.healpix_to_skycoord(np.arange(grid.npix)).separation(place).deg
    data = np.random.default_rng(0).normal(size=grid.npix) + 30 * 0.5 ** (4 * (distance / 6) ** 2)
    return ilc.HealpixCube(data, frame="galactic", order="nested", fwhm=6 * u.deg, unit="Jy/beam")


def column(page, index):
    return page.locator(f"#sources tbody td:nth-child({index + 1})").all_text_contents()


def centres_of_stamps(page):
    """Return the red less the blue at the middle of each stamp."""
    return page.locator("#stamps canvas").evaluate_all(
        """canvases => canvases.map(one => {
            const [red, , blue] = one.getContext("2d").getImageData(one.width >> 1, one.width >> 1, 1, 1).data;
            return red - blue;
        })"""
    )


def test_sorting_filtering_and_choosing(found, visit, tmp_path):
    cube, table = found
    ilc.write_report(cube, table, tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    assert column(page, 0) == list(table["name"])
    page.click("th:has-text('Dec')")
    assert column(page, 0) == list(table["name"][np.argsort(table["sky_centroid"].dec)])
    for _ in range(2):
        page.click("th:has-text('90 GHz')")
    assert column(page, 0) == list(table["name"][np.argsort(-table["band_total_flux"][:, 0])])

    page.click("#sources tbody tr:nth-child(3)")
    assert page.text_content("#source-name") == column(page, 0)[2]
    data, model, _ = np.reshape(centres_of_stamps(page), (3, 7))
    assert min(data[0], model[0]) > 40
    assert page.locator("#spectrum circle").count() >= 5

    box, row = page.locator("#map image").bounding_box(), table[1]
    x, y = (row["x_centroid"] + 0.5) / 150, 1 - (row["y_centroid"] + 0.5) / 150
    page.mouse.click(box["x"] + x * box["width"], box["y"] + y * box["height"])
    assert page.text_content("#source-name") == row["name"]
    page.fill("#filter", row["name"][4:].lower())
    assert column(page, 0) == [row["name"]]
    assert page.locator("#map circle:not(.hidden)").count() == 1


def test_users_text_stays_text(found, visit, tmp_path):
    cube, table = found[0], found[1].copy()
    table["name"], table.meta["observer"] = [MARKUP] * len(table), MARKUP
    ilc.write_report(
        cube, table, tmp_path / "r.html", title=MARKUP, command=MARKUP, warnings=[MARKUP]
    )
    page = visit(tmp_path / "r.html")
    assert (
        page.title()
        == page.text_content("pre")
        == page.text_content("#source-name")
        == column(page, 0)[0]
        == MARKUP
    )
    assert page.locator("img[src=x]").count() == 0


def test_ten_thousand_rows(found, visit, tmp_path):
    cube, table = found
    many = table[np.arange(10_000) % len(table)]
    many["x_centroid"], many["y_centroid"] = np.random.default_rng(0).uniform(0, 149, (2, 10_000))
    many["sky_centroid"] = cube.wcs.pixel_to_world(many["x_centroid"], many["y_centroid"])
    ilc.write_report(cube, many, tmp_path / "r.html")
    assert (tmp_path / "r.html").stat().st_size < 20e6
    page = visit(tmp_path / "r.html")
    page.click("#next")
    assert page.text_content("#count") == "Rows 201 to 400 of 10000"
    page.click("th:has-text('S/N')")
    page.click("#sources tbody tr")
    assert "only for the 300 strongest" in page.text_content("#stamp-note")


def test_a_sphere(sphere, visit, tmp_path):
    finder = ilc.AdaptiveILCFinder()
    table, maps = finder.catalog_and_maps(sphere)
    ilc.write_report(sphere, table, tmp_path / "r.html", finder=finder, maps=maps)
    page = visit(tmp_path / "r.html")
    assert float(column(page, 1)[0]) == pytest.approx(120, abs=0.3)
    assert centres_of_stamps(page)[0] > 40
    assert page.locator("#spectrum svg").count() == 0


def test_the_figure_of_a_sphere_marks_the_source_and_has_no_one_point_spectrum(sphere):
    table, maps = ilc.AdaptiveILCFinder().catalog_and_maps(sphere)
    whole, _, stamp = ilc.plot.overview(sphere, maps, table[:1]).axes
    x, y = np.rint(whole.patches[0].center).astype(int)
    assert whole.images[0].get_array()[y, x] > 20
    assert (x < 700, y > 350) == (True, True)  # longitude rises to the left
    assert len(stamp.images) == 1


def test_the_command_and_an_empty_table(visit, tmp_path, monkeypatch, found):
    monkeypatch.chdir(tmp_path)
    ilc.write_bands(found[0], "a <b>.fits")
    main(["detect", "a <b>.fits", "--threshold", "900", "--report", "r.html"])
    page = visit("r.html")
    assert (
        page.text_content("pre") == "ilcdetect detect 'a <b>.fits' --threshold 900 --report r.html"
    )
    assert "a <b>.fits" in page.text_content("dd")
    assert page.text_content("#source-name") == "Nothing was found"


def test_inverted_rows_and_warnings_are_reported(tmp_path):
    data = scene([[40, 40]]) - scene([[110, 50], [60, 120]], seed=1)
    table = make("milc")(data)
    ilc.write_report(data, table, tmp_path / "r.html")
    text = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "<b>2</b> in the inverted map" in text
    assert "round Gaussians of its widths stand in" in text


@pytest.mark.filterwarnings("ignore:The data lack")
@pytest.mark.parametrize("kind", [*KINDS, "combined"])
def test_the_finder_is_rebuilt_from_a_stored_table(kind, tmp_path):
    data = scene([[60, 70]])
    ilc.write_catalog(make(kind, bands=[0, 1, 3], min_separation=4)(data), tmp_path / "c.fits")
    table = ilc.read_catalog(tmp_path / "c.fits")
    script = {"data": data}
    exec(script_for(finder_of(table, ilc.BandCube(data))), script)
    np.testing.assert_allclose(script["sources"]["a"], table["a"], rtol=1e-3)


def test_a_catalogue_of_format_1(tmp_path):
    stored = ilc.read_catalog(Path(__file__).parents[1] / "data/format_1.fits")
    ilc.write_report(ilc.simulate.sky(1, n_sources=3)[0], stored, tmp_path / "r.html")
    assert "<b>3</b> sources above" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_refusals(found, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match=r"\.html"):
        ilc.write_report(*found, tmp_path / "r.pdf")
    with pytest.raises(ValueError, match="Give finder"):
        ilc.write_report(found[0], None, tmp_path / "r.html")
    monkeypatch.setitem(sys.modules, "jinja2", None)
    with pytest.raises(ImportError, match=r"jinja2.*\[report\]"):
        ilc.write_report(*found, tmp_path / "r.html")
    assert not list(tmp_path.iterdir())
