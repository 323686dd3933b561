"""Units and spectra, against astropy's equivalencies and blackbody."""

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.models import BlackBody
from helpers import FWHM, SIGMA, exactly, find, noise, sky_wcs, spots

import astro_ilcdetect as ilc
from astro_ilcdetect import spectra
from astro_ilcdetect.physics.units import Brightness

NU = [30.0, 100, 143, 353] * u.GHz
PIXEL = 30 * u.arcsec
T_CMB = 2.7255 * u.K


def in_unit(jansky, name, sigmas):
    """Turn fluxes into peaks."""
    pixels = 2 * np.pi * sigmas**2
    surface = (jansky * u.Jy / (pixels * PIXEL**2)).to(u.MJy / u.sr)
    return {
        "mJy/beam": lambda: 1e3 * jansky,
        "Jy/pixel": lambda: jansky / pixels,
        "MJy/sr": lambda: surface.value,
        "mJy/arcsec2": lambda: surface.to_value(u.mJy / u.arcsec**2),
        "uK_CMB": lambda: surface.to_value(u.uK, u.thermodynamic_temperature(NU, T_CMB)),
        "K_RJ": lambda: surface.to_value(u.K, u.brightness_temperature(NU)),
        "dI/I": lambda: (surface / BlackBody(T_CMB)(NU)).to_value(u.one),
    }[name]()


UNITS = "mJy/beam", "Jy/pixel", "MJy/sr", "mJy/arcsec2", "uK_CMB", "K_RJ", "dI/I"


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("sigmas", [np.full(4, SIGMA), np.array([4.0, 3.0, 2.5, 2.0])])
@pytest.mark.parametrize("finder", [ilc.MMILCFinder, ilc.AdaptiveILCFinder])
def test_a_source_keeps_its_flux_and_the_cmb_is_nulled_in_every_unit(unit, sigmas, finder):
    flux, shape = 2.0 * (NU / NU[0]).value ** -0.7, (120, 120)
    peaks, kelvin = in_unit(flux, unit, sigmas), in_unit(np.ones(4), "uK_CMB", sigmas)
    cmb = in_unit(np.ones(4), unit, sigmas) / kelvin * kelvin[0] * 5
    cube = np.array([p * spots(shape, [40.3, 50.2], s) for p, s in zip(peaks, sigmas, strict=True)])
    cube += [
        c * 4 / (4 + s**2) * spots(shape, [85, 80], np.hypot(2, s))
        for c, s in zip(cmb, sigmas, strict=True)
    ]
    cube += noise(0, cube.shape) * peaks[:, None, None] / 100
    data = ilc.BandCube(
        cube,
        unit=unit,
        frequencies=NU,
        fwhm=sigmas * FWHM / SIGMA * PIXEL,
        wcs=sky_wcs(shape, 30 / 3600),
    )
    (row,) = exactly(finder(spectrum="powerlaw:-0.7", null=["cmb"])(data), [40.3, 50.2], 0.05)
    np.testing.assert_allclose(row["band_flux"].to_value(u.Jy), flux, rtol=0.02)
    assert row["a"].value == pytest.approx(peaks[0], rel=0.02)
    assert row["spectral_index"] == pytest.approx(-0.7, abs=0.02)


def test_the_models():
    dust = BlackBody(30 * u.K)(3 * NU) * NU**1.5
    np.testing.assert_allclose(
        spectra.parse("greybody:30,1.5,2").evaluate(NU, "Jy/beam"), (dust / dust[0]).value
    )
    np.testing.assert_allclose(spectra.CMB().evaluate(NU, "K_CMB"), 1)
    np.testing.assert_allclose(spectra.PowerLaw(2).evaluate(NU, "K_RJ"), 1)
    # The thermal SZ effect is -2y at low frequency, and vanishes at 217.5 GHz.
    low, null, high = spectra.ThermalSZ().evaluate([1, 217.5, 353] * u.GHz, "K_CMB")
    assert (low, null, high) == pytest.approx((1, 0, -2.24 / 2), abs=3e-3)
    table = spectra.Tabulated([10, 1000] * u.GHz, [1, 100] * u.mJy)
    np.testing.assert_allclose(table.evaluate(NU, "Jy/beam"), (NU / NU[0]).value)
    with pytest.raises(ValueError, match="Extend the table"):
        table.flux(5 * u.GHz)


@pytest.mark.parametrize(
    ("spelling", "meaning"),
    [
        *(
            (text, "Jy/beam")
            for text in (
                "JY/BEAM",
                "beam-1 Jy",
                "Jy/Beam ",
                "Jy beam^-1",
                "Jy.beam-1",
                "Jy per beam",
            )
        ),
        *((text, "mJy/beam") for text in ("mJy/beam", "MJY/BEAM")),
        *((text, "MJy/sr") for text in ("MJy/sr", "MJY/SR", "MJy sr-1", "MJy / sr")),
        *((text, "Jy/pix") for text in ("Jy/pix", "JY/PIXEL")),
        *((text, "uK_CMB") for text in ("uK_CMB", "µK_cmb", "muK CMB", "uK_{CMB}", "microK_CMB")),
        *((text, "mK_CMB") for text in ("mK, thermodynamic", "mK_CMB", "mK (thermodynamic)")),
        ("Kcmb", "K_CMB"),
        ("K (Tb)", "K_RJ"),
        ("mJy/sr", "mJy/sr"),
    ],
)
def test_spellings(spelling, meaning):
    assert f"unit '{meaning}'" in repr(ilc.BandCube(np.ones((9, 9)), unit=spelling))


def test_a_bare_kelvin_is_questioned_only_when_it_matters():
    cube, wcs = noise(0, (2, 80, 80)) + 20 * spots((80, 80), [40, 40]), sky_wcs((80, 80))
    microwave, radio = (
        ilc.BandCube(cube, unit="K", wcs=wcs, frequencies=f * u.GHz) for f in ([90, 150], [1.4, 2])
    )
    with pytest.raises(ValueError, match="unit='K_CMB' or 'K_RJ'"):
        find(ilc.MILCFinder(5, FWHM, spectrum="powerlaw:0"), microwave)
    assert "band_flux" not in ilc.MILCFinder(5, FWHM, spectrum=[1, 1])(microwave).colnames
    assert "band_flux" in ilc.MILCFinder(5, FWHM, spectrum="powerlaw:2")(radio).colnames


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("Jy/beam.km/s", u.Jy / u.beam * u.km / u.s),
        ("Jy/beam km/s", u.Jy / u.beam * u.km / u.s),
        ("JY/BEAM*KM/S", u.Jy / u.beam * u.km / u.s),
        ("JY/B*M/S", u.Jy / u.beam * u.m / u.s),
        ("mJy/beam km s^-1", u.mJy / u.beam * u.km / u.s),
        ("Jy beam-1 km s-1", u.Jy / u.beam * u.km / u.s),
        ("Jy/pixel.km/s", u.Jy / u.pix * u.km / u.s),
        ("Jy/beam.MHz", u.Jy / u.beam * u.MHz),
        ("K.km/s", u.K * u.km / u.s),
        ("K (Tmb) km/s", u.K * u.km / u.s),
        ("W/(m2 Hz)", u.W / u.m**2 / u.Hz),
    ],
)
def test_a_moment_map_is_a_brightness_times_a_width(text, unit):
    brightness = Brightness.parse(text)
    assert brightness.unit == unit
    assert Brightness.parse(str(brightness)) == brightness
