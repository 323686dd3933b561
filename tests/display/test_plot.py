"""The figures, and the pictures of maps that they are made of."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from astropy_healpix import HEALPix
from helpers import beam_on_sky, sky_wcs

import astro_ilcdetect as ilc
from astro_ilcdetect.data.description import FlatGrid
from astro_ilcdetect.display.cutouts import cutouts_around
from astro_ilcdetect.display.views import View


def test_an_outline_is_the_half_maximum_contour_on_a_turned_and_stretched_grid():
    wcs = sky_wcs((200, 200), rotation=25, stretch=(-1, 1.5))
    place = wcs.pixel_to_world(90, 120)
    row = QTable({"x_centroid": [90.0], "y_centroid": [120.0]})
    row["size_major"], row["size_minor"] = [[40], [15]] * u.arcsec
    row["size_angle"] = [70] * u.deg
    ((major, minor, angle),) = View(FlatGrid((200, 200), wcs)).outlines(row)

    y, x = np.indices((200, 200))
    offsets = (x - 90 + 1j * (y - 120)) * np.exp(-1j * angle)
    inside = np.hypot(offsets.real / major, offsets.imag / minor) < 1
    above_half = beam_on_sky(wcs, (200, 200), place, 40 / 3600, 15 / 3600, 70) > 0.5
    assert np.sum(inside != above_half) <= 2 < above_half.sum()


def test_a_thinned_picture_is_drawn_where_its_pixels_are():
    view = View(FlatGrid((10, 4001), None))
    picture = view.image(np.indices((10, 4001))[1])
    edges = np.linspace(*view.extent[:2], picture.shape[1] + 1)
    assert view.step == 3
    np.testing.assert_allclose((edges[1:] + edges[:-1]) / 2, picture[0])


def test_a_wide_cutout_averages_its_pixels_and_is_blank_off_the_map():
    cube = ilc.BandCube(np.random.default_rng(0).normal(size=(300, 300)))
    rows = QTable({"x_centroid": [150, 0], "y_centroid": [150, 150]}, meta={"fwhm_pixels": [35]})
    middle, edge = cutouts_around(cube, rows)
    assert middle.shape == (1, 33, 33)
    assert middle.std() == pytest.approx(1 / 5, rel=0.1)
    assert np.isfinite(edge[0, 16]).tolist() == [False] * 16 + [True] * 17


def test_a_cutout_of_a_sphere_has_north_up_and_east_to_the_left():
    lon, lat = HEALPix(64).healpix_to_lonlat(np.arange(12 * 64**2))
    cube = ilc.HealpixCube(np.array([lon.deg, lat.deg]), frame="galactic", order="ring")
    place = SkyCoord([120], [10], unit="deg", frame="galactic")
    ((lons, lats),) = cutouts_around(cube, QTable({"at": place}, meta={"fwhm_arcsec": [7200]}))
    assert lons[16, [0, 16, -1]] == pytest.approx([124.5, 120, 115.5], abs=0.7)
    assert lats[[0, 16, -1], 16] == pytest.approx([5.6, 10, 14.4], abs=0.7)


def test_a_spectrum_is_drawn_by_wavelength_and_marks_what_is_off_scale():
    microns = np.array([500, 350, 250, 100])
    ghz = (microns * u.um).to_value(u.GHz, u.spectral())
    table = QTable(meta={"frequencies_ghz": ghz.tolist()})
    table["band_total_flux"] = [[*(10 * (ghz[:3] / ghz[0]) ** 2), -900]] * u.mJy
    table["band_total_flux_err"] = [[1, 1, 1, 1000]] * u.mJy
    table["spectral_index"], table["spectral_index_err"] = [2.0], [0.1]
    (ax,) = ilc.plot.spectrum(table[0]).axes
    assert ax.get_xlabel() == "Wavelength (µm)"
    x, y = ax.lines[-1].get_data()
    np.testing.assert_allclose(y, 10 * (500 / x) ** 2, rtol=1e-3)
    np.testing.assert_allclose(ax.collections[-1].get_offsets(), [[100, ax.get_ylim()[0]]])


def test_the_figure_of_a_sphere_marks_the_source_and_has_no_one_point_spectrum(sphere):
    table, maps = ilc.AdaptiveILCFinder().catalog_and_maps(sphere)
    whole, _, cutout = ilc.plot.overview(sphere, maps, table[:1]).axes
    x, y = np.rint(whole.patches[0].center).astype(int)
    assert whole.images[0].get_array()[y, x] > 20
    assert (x > 700, y > 350) == (True, True)  # longitude rises to the left
    assert len(cutout.images) == 1


def test_the_depth_is_drawn_as_a_map_and_an_area():
    noise = np.random.default_rng(0).normal(size=(2, 120, 120)) * [[[1]], [[2]]]
    cube = ilc.BandCube(
        noise, wcs=sky_wcs((120, 120)), frequencies=[500, 250] * u.um, fwhm=4, unit="mJy/beam"
    )
    depth = ilc.depth(ilc.AdaptiveILCFinder(spectrum="powerlaw:0"), cube)
    image, bar, curve = ilc.plot.depth(depth, band=1).axes
    assert bar.get_ylabel() == "1σ error at 250 µm (µJy)"
    np.testing.assert_allclose(
        image.images[0].get_array(), depth.band_flux_err[1].to_value(u.uJy), rtol=1e-6
    )
    assert curve.get_ylabel() == "Area reached at 5σ (arcmin²)"
    assert curve.lines[0].get_ydata()[-1] == pytest.approx(4, rel=0.02)
    with pytest.raises(ValueError, match="0 to 1"):
        ilc.plot.depth(depth, band=2)


def test_counts_are_drawn_with_upper_limits_and_without_bins_below_the_limit():
    counts = QTable({"n": [3, 9, 0]})
    counts["flux_low"], counts["flux"], counts["flux_high"] = (
        np.outer([1, 2, 3], [1, 4, 16]) * u.mJy
    )
    for name, values in {"": [8, 0], "_low": [6, 0], "_high": [11, 2]}.items():
        counts[f"dn_ds{name}"] = [np.nan, *values] / (u.Jy * u.deg**2)
    (ax,) = ilc.plot.number_counts(counts, euclidean=True).axes
    points, limits = (bars.lines[0].get_xydata() for bars in ax.containers)
    np.testing.assert_allclose(points, [[8, 8 * 0.008**2.5]])
    np.testing.assert_allclose(limits, [[32, 2 * 0.032**2.5]])
    with pytest.raises(ValueError, match="below the survey's limit"):
        ilc.plot.number_counts(counts[:1])
