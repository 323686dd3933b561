"""The cluster finder, against clusters made from the published profile without the package."""

from functools import cache

import astropy.units as u
import numpy as np
import pytest
from astropy import constants
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from astropy_healpix import HEALPix
from helpers import exactly, matched, noise, sky_wcs, spots
from regions import Regions
from scipy import special

import astro_ilcdetect as ilc
from astro_ilcdetect.cli import main
from astro_ilcdetect.survey import injection

# The sources that are removed have no size, and that module divides by it before they are dropped.
GHZ = np.array([95.0, 150.0, 220.0])
FWHM = np.array([2.0, 1.5, 1.3])  # arcminutes
FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
PIXEL = 0.5  # arcminutes
SHAPE = 240, 240
NOISE = 10.0  # μK in a pixel
POSITIONS = np.array([[60.3, 62.6], [175.8, 70.1], [115.4, 176.2]])
THETA500 = np.array([2.0, 3.5, 5.0])
Y0 = np.array([6e-4, 4e-4, 3e-4])

T_CMB = 2.7255 * u.K
X = (constants.h * GHZ * u.GHz / (constants.k_B * T_CMB)).to_value(u.one)
MICROKELVIN_PER_Y = T_CMB.to_value(u.uK) * (X / np.tanh(X / 2) - 4)


@cache
def rings():
    """Return radii in θ500, and the integral of y / y0 in each ring (Arnaud et al. 2010)."""
    edges = np.linspace(0, np.sqrt(5), 401) ** 2
    radii = np.r_[0, (edges[1:] + edges[:-1]) / 2]
    depths = np.sqrt(25 - radii[:, None] ** 2) * np.linspace(0, 1, 1001) ** 4
    x = 1.177 * np.hypot(radii[:, None], (depths[:, 1:] + depths[:, :-1]) / 2)
    pressure = 1 / (x**0.3081 * (1 + x**1.0510) ** ((5.4905 - 0.3081) / 1.0510))
    column = np.sum(pressure * np.diff(depths), axis=1)
    return radii[1:], column[1:] / column[0] * np.pi * np.diff(edges**2)


def seen_profile(distance, theta500, fwhm):
    """Return y / y0 through a Gaussian beam, by summing each ring's blurred image."""
    radii, integrals = rings()
    radii, variance = radii * theta500, (fwhm / FWHM_PER_SIGMA) ** 2
    nodes = np.linspace(0, 5 * theta500 + 3 * fwhm, 500)[:, None]
    blurred = np.exp(-((nodes - radii) ** 2) / (2 * variance)) * special.i0e(
        nodes * radii / variance
    )
    values = blurred @ integrals * theta500**2 / (2 * np.pi * variance)
    return np.interp(distance, nodes[:, 0], values, right=0)


def true_y500(y0, theta500):
    radii, integrals = rings()
    return y0 * theta500**2 * integrals[radii < 1].sum()


def compton_y(fwhm):
    y, x = np.indices(SHAPE)
    return sum(
        y0 * seen_profile(PIXEL * np.hypot(x - x0, y - y_0), theta500, fwhm)
        for (x0, y_0), theta500, y0 in zip(POSITIONS, THETA500, Y0, strict=True)
    )


@cache
def signal():
    return MICROKELVIN_PER_Y[:, None, None] * np.array([compton_y(fwhm) for fwhm in FWHM])


def sky(extra=0.0, level=NOISE, **options):
    described = {"frequencies": GHZ * u.GHz, "unit": "uK_CMB", "wcs": sky_wcs(SHAPE, PIXEL / 60)}
    maps = signal() + level * noise(0, (3, *SHAPE)) + extra
    return ilc.BandCube(maps, fwhm=FWHM * u.arcmin, **(described | options))


def assert_true_values(rows, y0=Y0, theta500=THETA500, tolerance=0.05):
    truths = {"y0": y0, "theta500": theta500, "y500": true_y500(y0, theta500)}
    units = {"y0": u.one, "theta500": u.arcmin, "y500": u.arcmin**2}
    for name, truth in truths.items():
        value, error = (
            u.Quantity(rows[key]).to_value(units[name]) for key in (name, f"{name}_err")
        )
        np.testing.assert_allclose(value, truth, rtol=tolerance, err_msg=name)
        assert np.all(np.abs(value - truth) < 3.5 * error), name


@pytest.fixture(autouse=True)
def few_places(monkeypatch):
    """Keep `completeness` quick: it measures the noise at every place that it might use."""
    monkeypatch.setattr(injection, "_N_PLACES", 100)


@pytest.fixture(scope="module")
def found():
    return ilc.ClusterFinder().catalog(sky())


def test_it_recovers_central_y_size_and_integrated_y(found):
    rows = exactly(found, POSITIONS)
    assert_true_values(rows)
    np.testing.assert_allclose(rows["a"], rows["y0"])
    assert not np.any(rows["flags"] & (ilc.SourceFlags.CONTAINS_SOURCE | ilc.SourceFlags.NEGATIVE))


def test_a_radio_source_inside_is_removed_and_flagged():
    # A flux density that falls as ν^-0.7, as a CMB temperature in each beam.
    peaks = GHZ**-0.7 / (X**4 * np.exp(X) / np.expm1(X) ** 2 * FWHM**2)
    places = [POSITIONS[1] + [1.5, -1.0], [200, 200]]
    sources = [spots(SHAPE, places, fwhm / FWHM_PER_SIGMA / PIXEL) for fwhm in FWHM]
    cube = sky(600 * (peaks / peaks[0])[:, None, None] * sources)
    rows = exactly(ilc.ClusterFinder().catalog(cube), POSITIONS)
    assert_true_values(rows)
    assert (rows["flags"] & ilc.SourceFlags.CONTAINS_SOURCE > 0).tolist() == [False, True, False]


def y_map():
    values = compton_y(1.6) + 3e-6 * noise(1, SHAPE)
    wcs = sky_wcs(SHAPE, PIXEL / 60)
    return ilc.BandCube(values, unit="Compton y", fwhm=1.6 * u.arcmin, wcs=wcs)


def test_a_map_of_compton_y():
    assert_true_values(exactly(ilc.ClusterFinder().catalog(y_map()), POSITIONS))


@pytest.mark.parametrize("is_y", [False, True])
def test_a_healpix_map(is_y):
    grid = HEALPix(32, "ring", frame="icrs")
    centre = SkyCoord(40, 25, unit="deg")
    distance = centre.separation(grid.healpix_to_skycoord(np.arange(grid.npix))).arcmin
    fwhm, theta500 = 300.0, 400.0  # arcminutes
    values = 1e-4 * seen_profile(distance, theta500, fwhm)
    if is_y:
        values = values + 3e-7 * noise(2, grid.npix)
        described = {"unit": "Compton y"}
    else:
        values = MICROKELVIN_PER_Y[:2, None] * values + noise(2, (2, grid.npix))
        described = {"unit": "uK_CMB", "frequencies": GHZ[:2] * u.GHz}
    values[..., distance > 35 * 60] = np.nan  # so that few tiles are searched
    cube = ilc.HealpixCube(values, frame="icrs", order="ring", fwhm=fwhm * u.arcmin, **described)
    finder = ilc.ClusterFinder(theta500=[250, 500] * u.arcmin)
    table = finder.catalog(cube)
    assert len(table) == 1
    assert table["sky_centroid"].separation(centre).arcmin < 20
    assert_true_values(table, 1e-4, theta500, tolerance=0.1)

    curve = ilc.completeness(finder, cube, [2e-4], size=theta500 * u.arcmin, n_sources=1)
    assert curve["completeness"] == 1
    assert abs(curve["flux_bias"]) < 0.05


def test_the_cmb_can_be_nulled():
    # A lump of the CMB on a cluster: the same temperature in each band, through each beam.
    widths = np.hypot(FWHM / FWHM_PER_SIGMA, 1.5)
    lump = [(1.5 / width) ** 2 * spots(SHAPE, POSITIONS[0], width / PIXEL) for width in widths]
    table = ilc.ClusterFinder(null="cmb").catalog(sky(-500 * np.array(lump)))
    assert_true_values(exactly(table, POSITIONS), tolerance=0.1)


def test_a_mask_and_a_noise_map(found):
    level = np.where(np.arange(SHAPE[1]) > 150, 3 * NOISE, NOISE) * np.ones(SHAPE)
    mask = np.zeros(SHAPE, bool)
    mask[140:, 80:150] = True
    table = ilc.ClusterFinder().catalog(sky(1e5 * mask, level, uncertainty=level), mask)
    rows = exactly(table, POSITIONS[:2])
    assert_true_values(rows, Y0[:2], THETA500[:2], tolerance=0.1)
    growth = rows["fixed_y0_err"] / matched(found, POSITIONS[:2], 0.5)["fixed_y0_err"]
    np.testing.assert_allclose(growth, [1, 3], rtol=0.25)


def test_measure_uses_the_given_size(found):
    finder = ilc.ClusterFinder()
    np.testing.assert_allclose(finder.measure(sky(), found)["y0"], found["y0"], rtol=0.01)
    x, y = np.vstack([POSITIONS, [200, 200]]).T
    places = QTable({"x": x, "y": y, "theta500": [*THETA500, 3] * u.arcmin})
    rows = finder.measure(sky(), places)
    np.testing.assert_allclose(rows["y0"], [*Y0, 0], rtol=0.03, atol=3 * rows["y0_err"][-1])


def test_the_residual_is_the_noise(found):
    left = ilc.ClusterFinder().residual(sky(), found).data - NOISE * noise(0, (3, *SHAPE))
    assert np.abs(left).max() < 0.03 * np.abs(signal()).max()


def test_regions_and_the_report(found, tmp_path):
    ilc.write_regions(found, tmp_path / "clusters.reg")
    regions = Regions.read(tmp_path / "clusters.reg")
    for region, row in zip(regions, found, strict=True):
        assert region.center.separation(row["sky_centroid"]) < 0.1 * u.arcsec

    pytest.importorskip("matplotlib")
    pytest.importorskip("jinja2")
    ilc.write_report(sky(), found, tmp_path / "report.html", finder=ilc.ClusterFinder())
    page = (tmp_path / "report.html").read_text()
    assert all(name in page for name in found["name"])


@pytest.mark.parametrize(("make_cube", "size"), [(sky, None), (y_map, 1.5 * u.arcmin)])
def test_completeness_is_against_central_y(make_cube, size):
    curve = ilc.completeness(ilc.ClusterFinder(), make_cube(), [1e-6, 4e-4], size=size, n_sources=5)
    assert curve["flux"].tolist() == [1e-6, 4e-4]
    assert curve["completeness"].tolist() == [0, 1]
    assert abs(curve["flux_bias"][1]) < 0.05
    assert u.Quantity(curve.meta["injected_size"]) == (2.4 * u.arcmin if size is None else size)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"fluxes": [1] * u.mJy}, "values of y0"),
        ({"size": 3}, "theta500"),
        ({"spectrum": "powerlaw:0"}, "Leave out spectrum"),
    ],
)
def test_completeness_refuses_what_suits_only_sources(given, message):
    with pytest.raises(ValueError, match=message):
        ilc.completeness(ilc.ClusterFinder(), y_map(), **given)


def test_purity():
    (row,) = ilc.purity(ilc.ClusterFinder(), sky(), [6])
    assert (row["n_detected"], row["n_inverted"], row["purity"]) == (3, 0, 1)


@pytest.mark.parametrize(
    ("lacking", "message"), [("frequencies", "Give frequencies"), ("unit", "unit"), ("wcs", "WCS")]
)
def test_it_says_what_the_bands_lack(lacking, message):
    with pytest.raises(ValueError, match=message):
        ilc.ClusterFinder().catalog(sky(**{lacking: None}))


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ilc.write_bands(sky(), "sky.fits")
    main(["detect", "sky.fits", "--method", "clusters", "-o", "clusters.ecsv"])
    assert_true_values(exactly(QTable.read("clusters.ecsv"), POSITIONS))
    main(
        [
            "completeness",
            "sky.fits",
            "--method",
            "clusters",
            "--fluxes",
            "4e-4",
            "--n-sources",
            "1",
            "-o",
            "c.ecsv",
        ]
    )
    assert QTable.read("c.ecsv")["completeness"].tolist() == [1]
