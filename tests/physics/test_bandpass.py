"""Bandpasses, colour corrections and calibration errors, against direct integration."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.modeling.models import BlackBody
from astropy.table import QTable
from helpers import FWHM, SIGMA, noise, sky_wcs, spots, write_image
from scipy.integrate import simpson

import astro_ilcdetect as ilc
from astro_ilcdetect.catalog.records import blank_rows
from astro_ilcdetect.catalog.table import make_table
from astro_ilcdetect.cli import main
from astro_ilcdetect.data.band_spectra import peak_values
from astro_ilcdetect.data.cube import describe, select_bands
from astro_ilcdetect.io.inputs import as_cube

GHZ = np.array([95.0, 150.0, 220.0])
PIXEL = 15 * u.arcsec
BEAM = (2 * np.pi * (SIGMA * PIXEL) ** 2).to_value(u.sr)
SHAPE = (100, 100)
WCS = sky_wcs(SHAPE, PIXEL.to_value(u.deg))


def response(ghz, stated):
    """A band 30 % wide, tilted, and centred above its stated frequency."""
    offset = ghz / stated - 1.015
    return np.exp(-((offset / 0.15) ** 8)) * (1 + offset)


TABLES = [np.linspace(0.75, 1.3, 120) * stated for stated in GHZ]
BANDPASSES = [(ghz * u.GHz, response(ghz, stated)) for ghz, stated in zip(TABLES, GHZ, strict=True)]


def signal(spectrum):
    ghz = np.linspace(0.7, 1.35, 4001) * GHZ[:, None]
    return simpson(response(ghz, GHZ[:, None]) * spectrum(ghz), x=ghz)


def blackbody(ghz, kelvin):
    return BlackBody(kelvin * u.K)(ghz * u.GHz).to_value(u.Jy / u.sr)


def cmb(ghz):
    return (blackbody(ghz, 2.7256) - blackbody(ghz, 2.7254)) / 2e-4


def dust(ghz):
    return (ghz / 95) ** 1.7 * blackbody(ghz, 20) / blackbody(95, 20)


#: The flux density, against frequency, of a point source that peaks at 1 in each unit.
UNITS = {
    "K_CMB": lambda ghz: BEAM * cmb(ghz),
    "K_RJ": lambda ghz: BEAM * 30723.6 * ghz**2,
    "dI/I": lambda ghz: BEAM * blackbody(ghz, 2.7255),
    "Jy/beam": lambda ghz: GHZ[:, None] / ghz,
    "MJy/sr": lambda ghz: BEAM * 1e6 * GHZ[:, None] / ghz,
}


def cube(unit, data=None, **options):
    data = np.zeros((3, *SHAPE)) if data is None else data
    known = {"frequencies": GHZ * u.GHz, "fwhm": FWHM, "wcs": WCS, "bandpass": BANDPASSES}
    return ilc.BandCube(data, unit=unit, **known | options)


def table_of(maps, peaks, errors):
    """The catalogue of sources with these (n, Nf) peaks and errors."""
    known = describe(maps)
    rows = blank_rows(*peaks.shape)
    rows["xy"] = 0
    rows["amplitude"] = rows["total"] = peaks
    rows["amplitude_error"] = rows["total_error"] = errors
    rows["covariance"] = errors[..., None] ** 2 * np.eye(peaks.shape[1])
    rows["jansky"] = known.brightness.jansky(known.hertz, BEAM, np.ones(peaks.shape[1]))
    return make_table(rows, maps.unit, None, known.hertz, True, {}, {}, bands=known)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize(("name", "spectrum"), [("greybody:20,1.7", dust), ("cmb", cmb)])
def test_spectra_are_averaged_over_the_bands(unit, name, spectrum):
    peaks = signal(spectrum) / signal(UNITS[unit])
    found = peak_values(ilc.spectra.parse(name), cube(unit))
    np.testing.assert_allclose(found, peaks / peaks[0], rtol=2e-4)


@pytest.mark.parametrize("unit", UNITS)
def test_fluxes_are_corrected_for_the_source_or_the_reference(unit):
    spectra = dust, lambda ghz: (ghz / 95) ** -0.7, lambda ghz: 95 / ghz
    peaks = np.array([signal(spectrum) / signal(UNITS[unit]) for spectrum in spectra])
    table = table_of(cube(unit), peaks, peaks * [[0.01], [0.01], [2]])
    truth = [spectrum(GHZ) for spectrum in spectra]
    np.testing.assert_allclose(table["band_total_flux"].value, truth, rtol=5e-3)
    np.testing.assert_allclose(table["band_flux_err"][1].value, 0.01 * truth[1], rtol=5e-3)
    assert table["spectral_index"][1] == pytest.approx(-0.7, abs=1e-3)
    np.testing.assert_allclose(
        table["band_correction_index"][1:], [[-0.7] * 3, [-1] * 3], atol=1e-3
    )
    assert table.meta["color_correction"].endswith("otherwise -1")


def test_a_stored_catalogue_says_how_it_was_corrected(tmp_path):
    table = table_of(cube("Jy/beam", calibration_error=0.02), np.ones((1, 3)), np.ones((1, 3)))
    ilc.write_catalog(table, tmp_path / "sources.fits")
    stored = ilc.read_catalog(tmp_path / "sources.fits").meta
    for key in ("bandpasses", "calibration_error", "color_correction"):
        assert stored[key] == table.meta[key]


def test_a_search_uses_the_bandpasses():
    # A flat spectrum is the reference here, so it needs no correction of its own.
    peaks = signal(np.ones_like) / signal(UNITS["K_CMB"])
    sky = peaks[:, None, None] * spots(SHAPE, (50, 50)) + 1e-3 * peaks[1] * noise(0, (3, *SHAPE))
    maps = cube("K_CMB", sky, reference_index=0)
    row = ilc.AdaptiveILCFinder(spectrum="powerlaw:0").measure(maps, [(50, 50)])[0]
    np.testing.assert_allclose(row["band_total_flux"].value, 1, rtol=5e-3)


def test_each_bandpass_follows_its_band(tmp_path):
    units = "K_RJ", "Jy/beam", "K_CMB"
    peaks = [(signal(dust) / signal(UNITS[unit]))[band] for band, unit in enumerate(units)]
    paths = [
        write_image(
            tmp_path / f"{ghz}.fits", np.full((9, 9), peak), WCS, BUNIT=unit, FREQ=1e9 * ghz
        )
        for ghz, peak, unit in zip(GHZ, peaks, units, strict=True)
    ]
    maps = ilc.read_bands(
        paths[::-1], fwhm=FWHM, bandpass=BANDPASSES[::-1], calibration_error=[3, 2, 1] * u.percent
    )
    quoted = signal(dust) / signal(UNITS["Jy/beam"])
    np.testing.assert_allclose(maps.data[:, 0, 0], quoted, rtol=2e-4)
    rejoined = as_cube([select_bands(maps, [2]), select_bands(maps, [0])])
    found = peak_values(ilc.spectra.Greybody(20, 1.7), rejoined)
    assert found[1] == pytest.approx(quoted[0] / quoted[2], rel=2e-4)
    assert describe(rejoined).calibration_error.tolist() == [0.03, 0.01]


def test_a_calibration_error_sets_a_floor_to_the_error_of_the_index():
    maps = ilc.BandCube(
        np.zeros((2, 9, 9)), unit="Jy/beam", frequencies=[90, 150] * u.GHz, calibration_error=0.05
    )
    table = table_of(maps, np.array([[2.0, 1.0]]), np.array([[0.02, 0.03]]))
    baseline = np.log(150 / 90)
    assert table["spectral_index"][0] == pytest.approx(np.log(0.5) / baseline, abs=1e-4)
    expected = np.linalg.norm([0.05, 0.05, 0.01, 0.03]) / baseline
    assert table["spectral_index_err"][0] == pytest.approx(expected, rel=1e-4)
    assert table["band_total_flux_err"][0].value.tolist() == [0.02, 0.03]
    for wrong in (5, -0.1, np.nan, [0.1] * 3, 1 * u.Jy):
        with pytest.raises(ValueError, match="calibration_error must be a fraction"):
            ilc.BandCube(np.zeros((2, 9, 9)), calibration_error=wrong)


def centre_of(bandpass):
    one = ilc.BandCube(np.zeros((9, 9)), frequencies=95 * u.GHz, bandpass=bandpass)
    return describe(one).brightness.bandpasses[0].centre / 1e9


@pytest.mark.parametrize("suffix", ["csv", "ecsv", "fits", "vot"])
@pytest.mark.parametrize("unit", ["MHz", "um", "cm-1"])
def test_every_form_gives_the_same_bandpass(tmp_path, suffix, unit):
    frequencies, values = BANDPASSES[0]
    table = QTable({"TRANSMISSION": 80 * values, "axis": frequencies.to(unit, u.spectral())})
    table["UNCERTAINTY"] = 0.01
    expected = pytest.approx((signal(np.asarray) / signal(np.ones_like))[0], rel=1e-4)
    assert centre_of(table) == expected
    assert centre_of(fits.table_to_hdu(table)) == expected
    if suffix == "csv":
        table.rename_column("axis", f"axis [{unit}]")
    path = tmp_path / f"band.{suffix}"
    table.write(path, format="votable" if suffix == "vot" else None)
    assert centre_of(path) == expected


@pytest.mark.parametrize(
    "headings",
    ["response_function,std", "T,transmission_std", "signal,sigma", "T,wavelength_mm", "95GHz,rms"],
)
def test_the_response_is_told_from_the_column_beside_it(tmp_path, headings):
    (tmp_path / "band.csv").write_text(f"freq_GHz,{headings}\n80,1,3.75\n120,1,2.5")
    assert centre_of(tmp_path / "band.csv") == pytest.approx(100)


def test_arrays_keep_their_own_unit_and_must_be_real():
    edges = [80, 120] * u.GHz
    assert centre_of((edges.to(1 / u.m, u.spectral()), [1, 1])) == pytest.approx(100)
    with pytest.raises(ValueError, match="complex"):
        centre_of((edges, [1, 1j]))


def test_a_top_hat_needs_only_its_edges():
    assert centre_of(([80, 120] * u.GHz, [1, 1])) == pytest.approx(100)
    assert centre_of(([130, 120, 120, 80, 80] * u.GHz, [0, 0, 1, 1, 0])) == pytest.approx(100)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("80 1\n110 1", "does not give the unit"),
        ("GHz response\n130 1\n170 1", "centred on 150 GHz, but its band is at 95"),
        ("GHz response\n80 -3\n110 -20", "not one in decibels"),
        ("GHz,gain (dB)\n80,3\n110,20", "in decibels"),
        ("GHz,gain_dBm\n80,3\n110,20", "in decibels"),
        ("GHz,log10_response\n80,1\n110,2", "a logarithm"),
        ("GHz,signal,weight\n80,1,2\n110,1,3", "unclear which is the response"),
        ("freq_GHz,wavelength_mm\n80,3.75\n110,2.73", "unclear which is the response"),
        ("GHz response\n80 0\n110 0", "is zero"),
        ("GHz response\n80 1\n110 0\n80 0\n110 1", "more than one curve"),
        ("# Frequency GHz Response\n80 1\n110 1", "3 headings.* over rows of 2"),
        ("GHz response\n80 1", "two or more"),
        ("GHz f090 f150\n80 1 0\n110 1 0", "unclear which is the response"),
        ("GHz response\n80 1\n90 nan\n110 1", "line 3"),
    ],
)
def test_a_bad_bandpass_is_named(tmp_path, text, message):
    (tmp_path / "band.txt").write_text(text)
    with pytest.raises(ValueError, match=rf"band\.txt.*{message}"):
        centre_of(tmp_path / "band.txt")


def test_a_file_of_several_bandpasses_is_not_read_as_its_first(tmp_path):
    tables = [QTable({"nu": [low, 120] * u.GHz, "response": [1, 1]}) for low in (90, 80)]
    hdus = fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, tables)])
    hdus.writeto(tmp_path / "bands.fits")
    with pytest.raises(ValueError, match=r"bands\.fits holds 2 tables"):
        centre_of(tmp_path / "bands.fits")
    assert centre_of(hdus[2]) == pytest.approx(100)


def test_a_bandpass_needs_its_band(tmp_path, capsys):
    with pytest.raises(ValueError, match="1 entries for 3 bands"):
        cube("K_CMB", bandpass=BANDPASSES[0])
    with pytest.raises(ValueError, match="Give frequencies"):
        cube("K_CMB", frequencies=None)
    (tmp_path / "band.txt").write_text("GHz response\n80 1\n120 1")
    image = write_image(tmp_path / "a.fits", np.ones((9, 9)), FREQ=95e9)
    options = ["--bandpass", str(tmp_path / "band.txt"), "--calibration-error", "5%"]
    main(["inspect", str(image), *options])
    assert "band.txt, centred on 100 GHz" in capsys.readouterr().out
