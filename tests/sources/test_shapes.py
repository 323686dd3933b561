"""Resolved sources and inexact beams, against injected truths."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from helpers import (
    FWHM,
    SIGMA,
    SPECTRUM,
    beam_on_sky,
    exactly,
    grid_positions,
    make,
    matched,
    noise,
    sky_wcs,
    spots,
    xy,
)
from regions import CircleSkyRegion, EllipseSkyRegion
from scipy import special

import astro_ilcdetect as ilc
from astro_ilcdetect import SourceFlags
from astro_ilcdetect.catalog.sizes import size_columns
from astro_ilcdetect.cli import main
from astro_ilcdetect.physics.ellipses import shape_from_axes

GHZ, BEAMS = np.array([1.0, 1.3, 1.7]), np.array([6.0, 4.6, 3.5])  # pixels, which are arcseconds
SHAPE = 200, 200
WCS = sky_wcs(SHAPE, rotation=20)


def radio_cube(data, **beams):
    return ilc.BandCube(
        data, wcs=WCS, unit="Jy/beam", frequencies=GHZ * u.GHz, **(beams or {"fwhm": BEAMS})
    )


def round_sources(shape, places, totals, beams=BEAMS, size=0.0):
    """Return each band's image of sources with an intrinsic FWHM, given their band totals."""
    widths = np.hypot(beams, size)
    peaks = totals * (beams / widths) ** 2
    return np.array(
        [
            peak * spots(shape, places, width * SIGMA / FWHM)
            for peak, width in zip(peaks, widths, strict=True)
        ]
    )


@pytest.fixture(scope="module")
def galaxy():
    """A galaxy of 10 x 4 arcsec at 35 degrees with an index of -0.8, and a point."""
    centre, totals = WCS.pixel_to_world(70.3, 110.6), 900 * GHZ**-0.8
    majors, minors = np.hypot(BEAMS, 10), np.hypot(BEAMS, 4)
    images = [
        beam_on_sky(WCS, SHAPE, centre, *np.divide(axes, 3600), 35)
        for axes in zip(majors, minors, strict=True)
    ]
    data = noise(3, (3, *SHAPE)) + (totals * BEAMS**2 / majors / minors)[:, None, None] * images
    return radio_cube(data + round_sources(SHAPE, [150.2, 50.7], 40 * GHZ**-0.8)), totals


@pytest.mark.parametrize(
    "finder",
    [ilc.AdaptiveILCFinder(), ilc.MILCFinder(spectrum="powerlaw:-0.8"), ilc.NPMILCFinder()],
)
def test_a_galaxy_gets_its_size_total_flux_and_index(galaxy, finder):
    cube, totals = galaxy
    table = exactly(finder(cube), [[70.3, 110.6], [150.2, 50.7]])
    resolved, point = table
    assert (resolved["flags"], point["flags"]) == (SourceFlags.EXTENDED, 0)
    assert resolved["size_major"].to_value(u.arcsec) == pytest.approx(10, abs=0.2)
    assert resolved["size_minor"].to_value(u.arcsec) == pytest.approx(4, abs=0.2)
    assert resolved["size_angle"].to_value(u.deg) == pytest.approx(35, abs=1.5)
    np.testing.assert_allclose(resolved["band_total_flux"].value, totals, rtol=0.03)
    assert resolved["spectral_index"] == pytest.approx(-0.8, abs=0.05)
    assert point["size_major"] == 0 < point["size_major_err"]
    assert np.all(point["band_total_flux"] == point["band_flux"])
    assert np.abs(finder.residual(cube, table).data).max() < 5.5


def test_measure_and_regions_use_the_shape(galaxy):
    cube, totals = galaxy
    table = ilc.AdaptiveILCFinder().measure(cube, [[70.3, 110.6], [150.2, 50.7]])
    np.testing.assert_allclose(table["band_total_flux"][0].value, totals, rtol=0.03)
    ellipse, circle = ilc.to_regions(table)
    assert (type(ellipse), type(circle)) == (EllipseSkyRegion, CircleSkyRegion)
    along, across = (
        SkyCoord(ellipse.center).directional_offset_by(pa * u.deg, 5 * u.arcsec) for pa in (35, 125)
    )
    assert (ellipse.contains(along, WCS), ellipse.contains(across, WCS)) == (True, False)


# Sources that all have one size look like a wrong beam.
@pytest.mark.filterwarnings("ignore:The bright compact")
def test_errors_of_total_fluxes_hold_in_correlated_noise():
    shape, beams, places = (4, 600, 600), np.full(4, FWHM), grid_positions(1, 600, 70)
    data = noise(1, shape, correlated=True) + round_sources(
        shape, places, 80 * SPECTRUM, beams, size=FWHM
    )
    rows = exactly(make("adaptive", 6)(data), places, 1.5)  # the noise has a peak of 5.01 sigma
    pulls = (rows["band_total_amplitude"] - 80 * SPECTRUM) / rows["band_total_amplitude_err"]
    assert np.median(rows["band_total_amplitude"] / (80 * SPECTRUM)) == pytest.approx(1, abs=0.03)
    assert 0.7 < np.sqrt(np.mean(pulls**2)) < 1.25
    assert 0.6 < np.std((rows["size_major"] - FWHM) / rows["size_major_err"]) < 1.3


def test_a_filament_is_never_a_chain_of_clean_points():
    along = np.linspace(0, 1, 200)
    curve = np.column_stack([70 + 110 * along, 100 + 50 * np.sin(3 * along)])
    data = noise(2, (4, 260, 260)) + SPECTRUM[:, None, None] * 2 * spots(
        (260, 260), curve, 1.2 * SIGMA
    )
    table = make("adaptive").catalog(data)
    assert len(table)
    assert np.all(
        table["flags"] & (SourceFlags.EXTENDED | SourceFlags.POOR_FIT | SourceFlags.NEAR_BRIGHT)
    )


@pytest.mark.parametrize("kind", [ilc.AdaptiveILCFinder, ilc.MILCFinder])
@pytest.mark.parametrize(("peak", "width"), [(1e3, 0.97), (1e3, 1.08), (1e5, 1.02), (1e5, 1.08)])
def test_a_bright_source_with_a_wrong_beam_keeps_its_amplitude_and_its_neighbours(
    kind, peak, width
):
    finder, blank, centre = (
        kind(spectrum="powerlaw:-0.7"),
        noise(4, (3, *SHAPE)),
        np.array([96.3, 101.6]),
    )
    neighbours = centre + BEAMS[0] * np.array([[4, 0], [-3.6, 4.8]])
    error = np.median(finder.filter(radio_cube(blank)).error)
    field = blank + round_sources(SHAPE, neighbours, 15 * error * GHZ**-0.7)
    exact, wrong = (
        finder(radio_cube(field + round_sources(SHAPE, centre, peak * GHZ**1.5, BEAMS * factor)))
        for factor in (1, width)
    )
    assert matched(wrong, centre, 0.1)["a"].value == pytest.approx(
        matched(exact, centre, 0.1)["a"].value, rel=0.1
    )
    assert len(exactly(wrong, [centre, *neighbours], 1.0)) == 3


@pytest.mark.parametrize("seed", [6, 8, 13])
def test_the_search_goes_on_until_the_neighbours_of_a_very_bright_source_show(seed):
    centre = np.array([96.3, 101.6])
    neighbours = centre + BEAMS[0] * np.array([[4, 0], [-3.6, 4.8]])
    field = noise(seed, (3, *SHAPE)) + round_sources(SHAPE, neighbours, 3 * GHZ**-0.7)
    field += round_sources(SHAPE, centre, 1e5 * GHZ**1.5, 1.08 * BEAMS)
    table = ilc.AdaptiveILCFinder(spectrum="powerlaw:-0.7")(radio_cube(field))
    assert len(exactly(table, [centre, *neighbours], 1.0)) == 3


def test_a_wrong_beam_is_warned_of_with_its_factor():
    shape, places = (4, 400, 400), grid_positions(0, 400, 70)
    data = noise(0, shape) + round_sources(shape, places, 200 * SPECTRUM, np.full(4, 1.1 * FWHM))
    with pytest.warns(ilc.ILCDetectWarning, match=r"1\.10 .*times as wide"):
        make("adaptive")(data)


def elongated_sources(angles):
    """Return bright sources that are a fifth longer, and a sixth narrower, than the stated beam."""
    places = grid_positions(0, 200, 55)[: len(angles)]
    images = [
        beam_on_sky(WCS, SHAPE, WCS.pixel_to_world(*place), 7.2 / 3600, 5.0 / 3600, angle)
        for place, angle in zip(places, angles, strict=True)
    ]
    data = noise(0, SHAPE) + 100 * np.sum(images, axis=0)
    return ilc.BandCube(data[None], wcs=WCS, fwhm=6.0)


@pytest.mark.parametrize("count", [3, 9])
def test_a_beam_of_the_wrong_shape_is_warned_of(count):
    with pytest.warns(ilc.ILCDetectWarning, match="elongated in one direction"):
        ilc.AdaptiveILCFinder()(elongated_sources(np.full(count, 40)))


def test_sources_that_are_elongated_each_its_own_way_are_not(recwarn):
    assert len(ilc.AdaptiveILCFinder()(elongated_sources(20 * np.arange(9)))) == 9
    assert not any("elongated" in str(one.message) for one in recwarn)


@pytest.fixture(scope="module")
def airy():
    places, (y, x) = grid_positions(2, 300, 68), np.indices((300, 300))
    peaks, data = np.geomspace(60, 5000, len(places)), noise(5, (3, 300, 300))
    for (x0, y0), peak in zip(places, peaks, strict=True):
        z = 3.2327 * np.hypot(x - x0, y - y0) / BEAMS[:, None, None]
        data += peak * GHZ[:, None, None] ** -0.8 * (2 * special.j1(z) / z) ** 2
    return data, places, peaks


@pytest.mark.filterwarnings("ignore:The bright compact")
def test_an_airy_beam_widens_the_errors_until_it_is_measured(airy):
    data, places, peaks = airy
    first = ilc.AdaptiveILCFinder()(radio_cube(data))
    rows = matched(first, places, 0.3)
    assert np.all(np.abs(rows["spectral_index"] + 0.8) < 4 * rows["spectral_index_err"])
    second = exactly(
        ilc.AdaptiveILCFinder(psf=ilc.estimate_psf(radio_cube(data), first))(radio_cube(data)),
        places,
    )
    assert not second["flags"].any()
    np.testing.assert_allclose(second["band_flux"][:, 0].value, peaks, rtol=0.02)


@pytest.mark.filterwarnings("default:The bright compact")
def test_the_command_writes_psfs_that_detect_takes(airy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ilc.write_bands(radio_cube(airy[0]), "a.fits")
    main(["estimate-psf", "a.fits", "-o", "psf.fits"])
    main(["detect", "a.fits", "--psf", "psf.fits", "-o", "c.ecsv"])
    assert not exactly(ilc.read_catalog("c.ecsv"), airy[1])["flags"].any()


def test_the_rings_of_a_given_psf_are_subtracted():
    def rings(dx, dy):
        z = 3.2327 * np.hypot(dx, dy) / 4.0
        return (2 * special.j1(z) / z) ** 2

    y, x = np.indices((120, 120))
    blank = noise(0, (120, 120))
    image = blank + 1e4 * rings(x - 60.3, y - 58.6)
    finder = ilc.AdaptiveILCFinder(psf=rings(*np.mgrid[-40:41, -40:41] + 1e-9))
    table = exactly(finder(image), [60.3, 58.6])
    left = finder.residual(image, table).data[0] - blank
    radius = np.hypot(x - 60.3, y - 58.6)
    assert np.abs(left[(radius > 8) & (radius < 30)]).max() < 0.5  # the rings are 1 to 40


def test_a_psf_needs_a_bright_source():
    cube = radio_cube(noise(0, (3, *SHAPE)) + round_sources(SHAPE, [90, 90], 1.2 * GHZ))
    with pytest.raises(ValueError, match="No source is above"):
        ilc.estimate_psf(cube, ilc.AdaptiveILCFinder().catalog(cube))


@pytest.fixture(scope="module")
def score(shared):
    table = ilc.AdaptiveILCFinder(5)(ilc.read_bands(shared.data / "sdc1/image.fits"))
    return shared.sdc1.score(shared.data / "sdc1", xy(table), table["band_total_flux"].value[:, 0])


@pytest.mark.filterwarnings("ignore:Invalid 'BLANK'")  # the scorer opens the image itself
def test_the_ska_challenge_has_few_unmatched_rows(score):
    assert score["share unmatched"] <= 0.02


@pytest.mark.filterwarnings("ignore:Invalid 'BLANK'")  # the scorer opens the image itself
def test_the_ska_challenge(score):
    assert score["galaxies split"] <= 0.02
    assert score["faint found"] >= 0.66
    assert score["found near bright"] >= 0.9
    ratios = [value for name, value in score.items() if name.startswith("flux ratio")]
    assert ratios == pytest.approx([0.94, 0.94, 0.93], abs=0.035)  # PyBDSF's


def test_an_unresolved_minor_axis_is_exactly_zero():
    lines = shape_from_axes(np.full(50, 2.0), np.zeros(50), np.linspace(0, np.pi, 50))
    columns = size_columns(lines, np.tile(np.eye(3), (50, 1, 1)), on_sky=False)
    assert not columns["size_minor"].any()
    np.testing.assert_allclose(columns["size_major"], 2.0 * np.sqrt(8 * np.log(2)))
