"""Summing components, against sums and moments worked out by hand."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from helpers import FWHM, scene, sky_wcs

import astro_ilcdetect as ilc
from astro_ilcdetect import SourceFlags


@pytest.fixture
def table():
    """A lone source, and two lobes of 3 and 1 Jy that lie 40 arcsec apart across RA 0."""
    rows = QTable({"id": [1, 2, 3], "source_id": [7, 2, 7], "significance": [30.0, 20.0, 10.0]})
    rows["name"] = ["west", "lone", "east"]
    rows["x_centroid"], rows["y_centroid"] = [50.0, 5.0, 10.0], [8.0, 9.0, 8.0]
    rows["sky_centroid"] = SkyCoord([-20, 500, 20] * u.arcsec, [0, 0, 0] * u.deg)
    rows["sky_err"] = [0.4, 1.0, 1.6] * u.arcsec
    flux = np.array([[3.0, 1.5], [2.0, 2.0], [1.0, 0.5]])
    for kind, unit in (("amplitude", u.Jy / u.beam), ("flux", u.Jy)):
        rows[f"band_total_{kind}"] = flux * unit
        rows[f"band_total_{kind}_err"] = np.outer([0.03, 0.1, 0.04], [1, 1]) * unit
        rows[f"band_source_{kind}_err"] = np.outer([0.02, 0.1, 0.02], [1, 1]) * unit
    rows["spectral_index"], rows["spectral_index_err"] = [-0.9, 0.0, -1.2], [0.04, 0.1, 0.2]
    rows["size_major"] = rows["size_minor"] = [6.0, 0.0, 6.0] * u.arcsec
    rows["size_angle"] = [0.0, 0.0, 0.0] * u.deg
    rows["flags"] = [0, 0, int(SourceFlags.POOR_FIT)]
    rows.meta = {"frequencies_ghz": [1.0, 2.0], "n_above_threshold": 3}
    return rows


def test_a_source_has_the_sum_and_the_moments_of_its_components(table):
    double, lone = summed = ilc.sum_components(table)
    assert (double["name"], double["n_components"], lone["n_components"]) == ("west", 2, 1)
    assert u.allclose(double["band_total_flux"], [4, 2] * u.Jy)
    assert u.allclose(double["band_total_flux_err"], 0.02 * u.Jy)
    assert double["spectral_index"] == pytest.approx(-1, abs=1e-3)
    assert double["x_centroid"] == pytest.approx(40)
    assert double["sky_centroid"].ra.wrap_at("180d").arcsec == pytest.approx(-10)
    assert 0.5 < double["sky_err"].to_value(u.arcsec) < 0.6
    variance = 0.75 * 10**2 + 0.25 * 30**2
    assert u.allclose(double["size_major"], np.sqrt(6**2 + 8 * np.log(2) * variance) * u.arcsec)
    assert u.allclose([double["size_minor"], double["size_angle"]], [6 * u.arcsec, 90 * u.deg])
    assert double["flags"] == SourceFlags.POOR_FIT | SourceFlags.EXTENDED
    for name in set(summed.colnames) - {"n_components"}:
        assert np.all(lone[name] == table[name][1]), name
    assert table["band_total_flux"][0, 0] == 3 * u.Jy
    assert list(ilc.sum_components(summed)["n_components"]) == [2, 1]


def test_errors_add_in_quadrature_unless_the_source_is_known_to_be_whole(table):
    def error(rows):
        return ilc.sum_components(rows)["band_total_flux_err"][0, 0].to_value(u.Jy)

    assert error(table[[0, 2]]) == pytest.approx(0.05)
    assert error(table[:2]) == pytest.approx(0.03)
    assert error(table[::-1]) == pytest.approx(0.02)
    table.remove_column("band_source_flux_err")
    assert error(table) == pytest.approx(0.05)


def test_what_cannot_be_summed_is_refused(table):
    with pytest.raises(ValueError, match="before deboost"):
        ilc.sum_components(ilc.deboost(table))
    table.remove_column("source_id")
    with pytest.raises(ValueError, match="no column source_id"):
        ilc.sum_components(table)


@pytest.mark.parametrize("wcs", [None, sky_wcs((160, 160))])
def test_a_finders_table_can_be_summed_even_if_empty(wcs):
    cube = ilc.BandCube(scene([[60, 80], [76, 80]]), fwhm=FWHM, wcs=wcs)
    rows = ilc.AdaptiveILCFinder()(cube)
    rows["source_id"] = 1
    (source,) = ilc.sum_components(rows)
    assert source["band_total_amplitude"][0] == pytest.approx(40, rel=0.03)
    assert source["x_centroid"] == pytest.approx(68, abs=0.3)
    assert u.Quantity(source["size_major"]).value == pytest.approx(2.355 * 8, rel=0.03)
    assert ilc.sum_components(rows[:0]).colnames == ilc.sum_components(rows).colnames
