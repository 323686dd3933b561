"""The report as a whole: what it says of each kind of catalogue, its size, and how to repeat it."""

import errno
import shlex
import sys
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from helpers import FWHM, KINDS, grid_positions, make, scene, sky_wcs

import astro_ilcdetect as ilc
from astro_ilcdetect.cli import main
from astro_ilcdetect.data.description import FlatGrid
from astro_ilcdetect.display.report import page as report_page
from astro_ilcdetect.display.report.provenance import finder_of, script_for
from astro_ilcdetect.display.report.sky import sky_content
from astro_ilcdetect.display.views import View

MARKUP = '</script><img src=x onerror="alert(1)">{{ 7 * 7 }}$\\'


@pytest.fixture(scope="module")
def found():
    cube, _ = ilc.simulate.sky(2, size=150, n_sources=5, peak=20)
    return cube, ilc.AdaptiveILCFinder(spectrum="powerlaw:-0.7")(cube)


@pytest.fixture
def unchecked(monkeypatch):
    """Leave out the checks, which take most of a report's time."""
    monkeypatch.setattr(report_page, "run_checks", lambda _: [])


@pytest.fixture
def show(visit, tmp_path):
    def write_and_open(data, sources, **options):
        ilc.write_report(data, sources, tmp_path / "r.html", overwrite=True, **options)
        return visit(tmp_path / "r.html")

    return write_and_open


def words(page, selector):
    return " ".join(page.inner_text(selector).split())


def verdict(page, name):
    return words(page, f".check[data-name='{name}'] .verdict")


def test_users_text_stays_text(found, show):
    cube, table = found[0], found[1].copy()
    table["name"] = [MARKUP] * len(table)
    table.meta["observer"] = table.meta["data_unit"] = MARKUP
    page = show(cube, table, title=MARKUP, command=MARKUP, warnings=[MARKUP])
    assert page.title() == MARKUP
    for part in "pre", "#source-name", "#sources td":
        assert page.text_content(part) == MARKUP
    assert page.locator("img[src=x]").count() == 0


def test_the_strongest_few_are_not_taken_for_the_whole(show):
    data = scene(grid_positions(0, 160, 36), peak=30)
    finder = make("adaptive", n_brightest=3)
    page = show(data, finder(data), finder=finder)
    assert words(page, "#headline") == "The strongest 3 of 9 sources above 5σ"
    assert words(page, "#tally").endswith("of the 9.")
    for name in "False rows", "Residual":
        assert verdict(page, name).startswith("Good")

    page.fill("#find", "0, 0")
    assert "Read as x y: the nearest row is" in words(page, "#found")


@pytest.mark.usefixtures("unchecked")
def test_a_page_keeps_to_its_limit_and_says_what_it_left_out(found, show, tmp_path, monkeypatch):
    monkeypatch.setattr(report_page, "MOST_BYTES", 2_000_000)
    cube, table = found
    many = table[np.arange(3000) % len(table)]
    many["significance"] = np.linspace(300, 5, len(many))
    page = show(cube, many)
    assert 1.9e6 < (tmp_path / "r.html").stat().st_size <= 2e6
    listed = int(words(page, "#count").split()[-1])
    assert f"2 MB. So it lists only the {listed} strongest of the 3000 rows" in words(
        page, "#limit"
    )
    assert "now gives 5 rows on these maps, not 3000" in words(page, "#differs")

    page = show(cube, many[:600])
    for key in "Home", "End":
        page.press("#scroller", key)
        assert page.locator("#cutouts canvas").count() == 3 * 7 + 1
    page.click("#previous")
    page.click("#sources tbody tr")
    assert "no room" in page.text_content("#cutout-note")


@pytest.mark.usefixtures("unchecked")
def test_clusters_show_their_own_columns(found, show):
    cube, table = found[0], found[1].copy()
    table["flags"] = ilc.SourceFlags.SZ_OR_CMB
    columns = {
        "y0": (2.5e-4, 2e-5),
        "fixed_y0": (1.5e-4, 1e-5),
        "theta500": (1.5 * u.arcmin, 0.3 * u.arcmin),
        "y500": (8e-4 * u.arcmin**2, 1.2e-4 * u.arcmin**2),
    }
    for name, (value, error) in columns.items():
        table[name], table[f"{name}_err"] = np.ones(5) * value, np.ones(5) * error
    table["fixed_significance"] = 7.31
    page = show(cube, table)
    assert words(page, "#headline") == "5 clusters above 5σ"
    assert words(page, "#tally").startswith("0 doubtful.")
    assert words(page, "#sources tbody tr").endswith("2.50 ± 0.20 1.50 ± 0.30 8.0 ± 1.2")
    assert "y0 at 2.4′ (10⁻⁴) 1.50 ± 0.10" in words(page, "#source-facts")
    assert "S/N at 2.4′ 7.3" in words(page, "#source-facts")
    assert page.evaluate("rows.outlines[0].slice(0, 2)") == pytest.approx([30, 30], rel=1e-3)


def test_summed_sources_show_their_totals_and_are_checked_by_their_components(show):
    data = scene([[60, 70], [72, 70], [120, 30]]) * u.Jy / u.beam
    finder = make("adaptive")
    table = finder(data)
    table["source_id"] = np.where(table["x_centroid"] < 100, 1, 2)
    summed = ilc.deboost(ilc.sum_components(table))
    page = show(data, summed, finder=finder)
    assert words(page, "#headline") == "2 sources, summed from 3 components above 5σ"
    assert verdict(page, "Residual").startswith("Good")
    page.click("th:has-text('components')")
    page.click("#sources tbody tr")
    assert "Components 2" in words(page, "#source-facts")
    assert words(page, "#source-fluxes thead") == "Band Peak (Jy/beam) Total (Jy) Deboosted (Jy)"
    cells = page.locator("#source-fluxes tbody tr:first-child td").all_text_contents()
    assert [float(cell.split()[0]) for cell in cells] == pytest.approx([20, 40, 40], rel=0.05)
    assert "sum_components(sources)\nsources = deboost(" in page.text_content("pre")


def test_measurements_at_positions_on_and_off_the_map(found, show):
    cube, _ = found
    page = show(cube, ilc.AdaptiveILCFinder().measure(cube, [[-500, 20], [70, 70]]))
    assert words(page, "#headline") == "2 positions measured"
    assert words(page, "#cutout-note") == "There are no data here."
    assert verdict(page, "False rows").startswith("Not tested")
    assert "finder.measure(data, positions)" in page.text_content("pre")


def test_the_command_and_an_empty_table(visit, tmp_path, monkeypatch, found):
    monkeypatch.chdir(tmp_path)
    ilc.write_bands(found[0], "a <b>.fits")
    command = "ilcdetect detect 'a <b>.fits' --threshold 900 --report r.html"
    main(shlex.split(command)[1:])
    page = visit("r.html")
    assert page.text_content("pre") == command
    assert "a <b>.fits" in words(page, "#searched")
    assert page.text_content("#source-name") == "Nothing was found"
    page.fill("#find", "03:32:24 -27:48:00")
    assert "there are no rows. The map there:" in words(page, "#found")


@pytest.mark.filterwarnings("ignore:The data lack")
@pytest.mark.parametrize("kind", [*KINDS, "combined"])
def test_the_script_of_a_stored_table_makes_it_again(kind, tmp_path):
    data = scene([[60, 70]])
    finder = make(kind, bands=[0, 1, 3], min_separation=4, name_prefix="My survey")
    ilc.write_catalog(finder(data), tmp_path / "c.fits")
    table = ilc.read_catalog(tmp_path / "c.fits")
    script = {"data": data}
    exec(script_for(finder_of(table, ilc.BandCube(data)), table), script)
    np.testing.assert_allclose(script["sources"]["a"], table["a"], rtol=1e-3)
    assert list(script["sources"]["name"]) == list(table["name"])


@pytest.mark.filterwarnings("ignore:The data lack")
def test_the_script_makes_a_spheres_catalogue_again_with_the_finders_own_beam(sphere):
    finder = ilc.AdaptiveILCFinder(fwhm=4.87654321 * u.deg, min_separation=1 * u.deg)
    table = finder(sphere)
    for maker in finder, finder_of(table, sphere):
        script = {"data": sphere}
        exec(script_for(maker, table), script)
        np.testing.assert_allclose(script["sources"]["band_flux"], table["band_flux"], rtol=1e-6)


def test_the_script_keeps_arrays_whole_and_deboosts():
    data = scene([[60, 70]]) * u.Jy / u.beam
    finder = make("adaptive", fwhm=np.full(4, FWHM))
    table = ilc.deboost(finder(data), slope=1.2)
    script = {"data": data}
    exec(script_for(finder, table), script)
    assert np.all(script["sources"]["band_deboosted_flux"] == table["band_deboosted_flux"])


def distorted():
    wcs = sky_wcs((900, 900), pixel=0.05, centre=(10, 80), axes=("RA---ZEA", "DEC--ZEA"))
    wcs.wcs.radesys, wcs.wcs.equinox = "FK4", 1950
    return (900, 900), wcs


def aitoff():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt, wcs.wcs.crpix = ["GLON-AIT", "GLAT-AIT"], [-0.5, 0.5], [360, 180]
    return (360, 720), wcs


@pytest.mark.parametrize("grid", [distorted, aitoff])
def test_the_page_places_pixels_as_the_wcs_does_or_not_at_all(grid, visit, tmp_path):
    shape, wcs = grid()
    view = View(FlatGrid(shape, wcs))
    (tmp_path / "blank.html").touch()
    page = visit(tmp_path / "blank.html")
    content = {"sky": sky_content(view), "map": {"extent": view.extent}, "rows": {"count": 0}}
    page.evaluate(
        """content => document.body.append(Object.assign(document.createElement("p"),
            {id: "data", textContent: JSON.stringify(content)}))""",
        content,
    )
    for name in "common", "sky":
        page.add_script_tag(path=Path(report_page.__file__).parent / f"scripts/{name}.js")

    xy = np.random.default_rng(0).uniform(0, np.array(shape[::-1]) - 1, (500, 2))
    script = "xy => xy.map(at => lonLatOf(directionAt(...at) ?? [NaN, NaN, NaN]))"
    lon, lat = np.transpose(page.evaluate(script, xy.tolist()))
    shown = SkyCoord(lon, lat, unit="deg", frame=content["sky"]["frame"])
    truth = wcs.pixel_to_world(*xy.T).transform_to(shown.frame.name)
    assert np.isfinite(lon).sum() > 0.95 * np.isfinite(truth.data.lon).sum()
    assert shown.separation(truth).deg[np.isfinite(lon)].max() < 0.5 * abs(
        wcs.pixel_scale_matrix[0, 0]
    )


@pytest.mark.usefixtures("unchecked")
def test_a_catalogue_of_format_1(tmp_path):
    stored = ilc.read_catalog(Path(__file__).parents[1] / "data/format_1.fits")
    ilc.write_report(ilc.simulate.sky(1, n_sources=3)[0], stored, tmp_path / "r.html")
    assert "3 sources above" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_refusals(found, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match=r"\.html"):
        ilc.write_report(*found, tmp_path / "r.pdf")
    with pytest.raises(ValueError, match="Give finder"):
        ilc.write_report(found[0], None, tmp_path / "r.html")
    monkeypatch.setitem(sys.modules, "jinja2", None)
    with pytest.raises(ImportError, match=r"jinja2.*\[report\]"):
        ilc.write_report(*found, tmp_path / "r.html")
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("unchecked")
def test_a_full_disk_names_the_report_and_leaves_nothing(found, tmp_path, monkeypatch):
    def fill_the_disk(path, _):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match=r"r\.html was not written: No space left"):
        ilc.write_report(*found, tmp_path / "r.html")
    assert not list(tmp_path.iterdir())
