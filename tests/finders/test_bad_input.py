"""Bad input is refused with its cause and a remedy."""

import astropy.units as u
import numpy as np
import pytest
from helpers import FWHM, NULL, SPECTRUM, find, make, noise

import astro_ilcdetect as ilc


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 0}, "threshold"),
        ({"threshold": np.nan}, "threshold"),
        ({"threshold": 5 * u.Jy}, "plain number"),
        ({"fwhm": -1}, "fwhm"),
        ({"fwhm": 3 * u.Jy}, "pixels or an angle"),
        ({"fwhm": 0.5}, "resample"),
        ({"fwhm": 500}, "bin the maps"),
        ({"psf": np.ones((5, 5))}, "not both"),
        ({"fwhm": None, "psf": np.ones((5, 5))}, "positive peak"),
        ({"fwhm": None, "psf": "beam.fits"}, "read_bands"),
        ({"window": 18}, "odd"),
        ({"window": 3}, "too small"),
        ({"window": (19, 19, 19)}, "window"),
        ({"window": 1001}, "301"),
        ({"degree": 4}, "0 to 3"),
        ({"degree": 1.5}, "whole number"),
        ({"noise": "pink"}, "'local'"),
        ({"spectrum": None}, "needs a spectrum"),
        ({"spectrum": "blackbody"}, "powerlaw:ALPHA"),
        ({"spectrum": "greybody:-3,2"}, "temperature"),
        ({"spectrum": [0, 0, 0, 0]}, "not all zero"),
        ({"spectrum": [1, np.nan, 1, 1]}, "finite"),
        ({"spectrum": [1, 2]}, "lengths"),
        ({"spectrum": 3 * NULL[0]}, "spanned"),
        ({"spectrum": "cmb", "null": ["cmb"]}, "spanned"),
        ({"null": [NULL[0], 2 * NULL[0]]}, "dependent"),
        ({"null": ["cmb", "cmb"]}, "dependent"),
        ({"null": np.eye(4)}, "at least 5 bands"),
        ({"bands": [1, 1]}, "distinct"),
        ({"workers": 0}, "workers"),
        ({"n_brightest": 0}, "n_brightest"),
        ({"min_separation": -1}, "min_separation"),
        ({"sharpness": 1}, "sharpness"),
    ],
)
def test_the_constructor_checks_settings(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make("mmilc", **options)


CUBE = noise(0, (4, 64, 64))
GHZ = [30, 44, 70, 100] * u.GHz


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({"fwhm": None}, CUBE, "Give fwhm"),
        ({"fwhm": 3 * u.arcsec}, CUBE, "no sky WCS"),
        ({"fwhm": [4, 5]}, CUBE, "2 entries for 4 bands"),
        ({}, CUBE[:3], "4 values for 3 bands"),
        ({"spectrum": "powerlaw:0"}, CUBE, "frequencies"),
        ({"spectrum": "powerlaw:0"}, ilc.BandCube(CUBE, frequencies=GHZ), "Give unit"),
        (
            {"null": ["cmb", "tsz"], "bands": [0, 1]},
            ilc.BandCube(CUBE, frequencies=GHZ, unit="K_CMB"),
            "at least 3 bands",
        ),
        (
            {"spectrum": np.ones(4), "null": ["cmb"]},
            ilc.BandCube(CUBE, frequencies=GHZ, unit="K_CMB"),
            "spanned",
        ),
        ({"bands": [0, 7]}, CUBE, "0 to 3"),
        ({"noise": "white"}, CUBE, "uncertainty"),
        ({}, CUBE[0, 0], "shape"),
        ({}, CUBE[None], "shape"),
        ({}, CUBE + 0j, "real numbers"),
        ({}, "map.fits", "read_bands"),
        ({}, [CUBE[0], CUBE[1, :50]], "differ in shape"),
        ({}, np.zeros((65, 8, 8)), "limit is 64"),
    ],
)
def test_the_call_checks_settings_against_the_data(options, data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make("mmilc", **options)(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequencies": [30, 44, 70, 100]}, "u.GHz"),
        ({"frequencies": GHZ[:2]}, "2 entries"),
        ({"mask": np.zeros((3, 3))}, "mask has shape"),
        ({"uncertainty": np.ones(3)}, "uncertainty has shape"),
        ({"unit": "furlongs per beam"}, "not understood"),
    ],
)
def test_the_cube_checks_its_parts(options, message):
    with pytest.raises(ValueError, match=message):
        ilc.BandCube(CUBE, **options)


def test_a_nearly_spanned_spectrum_runs_and_states_its_cost():
    spectrum = NULL[0] + 0.05 * SPECTRUM
    kept = spectrum - NULL[0] * (spectrum @ NULL[0]) / (NULL[0] @ NULL[0])
    with pytest.warns(ilc.ILCDetectWarning, match="nearly spanned") as caught:
        find(ilc.MMILCFinder(5, FWHM, spectrum=spectrum, null=NULL), noise(0, (4, 200, 200)))
    stated = float(str(caught[0].message).split("about ")[1].split()[0])
    assert stated == pytest.approx(np.linalg.norm(spectrum) / np.linalg.norm(kept), rel=0.1)
