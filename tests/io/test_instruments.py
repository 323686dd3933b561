"""The manual's command for each instrument, run on files laid out as it publishes them."""

import re
import shlex
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.modeling.models import BlackBody
from astropy_healpix import HEALPix
from helpers import beam_on_sky, noise, sky_wcs, spots, write_image

import astro_ilcdetect as ilc
from astro_ilcdetect.cli import main

SOURCE = SkyCoord(150.0005, 2.001, unit="deg")
SHAPE = 120, 120


def kelvin(ghz, fwhm):
    """Return the peak, in K_CMB, of 1 Jy in a beam of this many degrees."""
    slope = (BlackBody(2.7256 * u.K)(ghz * u.GHz) - BlackBody(2.7254 * u.K)(ghz * u.GHz)).to_value(
        u.Jy / u.sr
    ) / 2e-4
    return 1 / (slope * 1.13309 * np.radians(fwhm) ** 2)


def transform(fwhm, count):
    ell = np.arange(count)
    return np.exp(-0.5 * ell * (ell + 1) * (np.radians(fwhm) / 2.35482) ** 2)


def alma():
    wcs, fwhm = sky_wcs(SHAPE, axes=("RA---SIN", "DEC--SIN")), 5 / 3600
    response = spots(SHAPE, [60, 60], 45)
    image = (
        beam_on_sky(wcs, SHAPE, SOURCE, fwhm, 0.7 * fwhm, 40) + 0.005 * noise(0, SHAPE) / response
    )
    axes = {"CTYPE3": "FREQ", "CRVAL3": 2.3e11, "CTYPE4": "STOKES", "CRVAL4": 1.0, "WCSAXES": 4}
    write_image(
        "b6.pbcor.fits",
        image[None, None],
        wcs,
        BUNIT="Jy/beam",
        BMAJ=fwhm,
        BMIN=0.7 * fwhm,
        BPA=40.0,
        **axes,
    )
    write_image("b6.pb.fits", response[None, None], wcs, **axes)


def herschel():
    for band, pixel, fwhm in ((250, 6, 18), (350, 10, 25)):
        wcs = sky_wcs(SHAPE, pixel / 3600)
        image = beam_on_sky(wcs, SHAPE, SOURCE, fwhm / 3600, fwhm / 3600, 0) + 0.005 * noise(
            band, SHAPE
        )
        image[:, :25] = 0.0
        layers = {"image": image, "error": np.full(SHAPE, 0.005), "coverage": np.ones(SHAPE)}
        hdus = [fits.ImageHDU(values, wcs.to_header(), name) for name, values in layers.items()]
        fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(f"s{band}.fits")
        write_image(
            f"psf{band}.fits",
            spots((121, 121), [60, 60], fwhm / 2.35482),
            CDELT1=1 / 3600,
            CDELT2=1 / 3600,
        )


def act():
    axes = "RA---CAR", "DEC--CAR"
    wcs, fine = (sky_wcs((n, n), 1 / n, (150.0, 0.0), axes=axes) for n in (120, 600))
    wcs.wcs.crpix[1] -= 240
    fine.wcs.crpix[1] -= 1200
    for name, ghz, fwhm in (("090", 98, 2.0 / 60), ("150", 150, 1.4 / 60)):
        peak = 1e6 * kelvin(ghz, fwhm)
        averaged = (
            beam_on_sky(fine, (600, 600), SOURCE, fwhm, fwhm, 0)
            .reshape(120, 5, 120, 5)
            .mean(axis=(1, 3))
        )
        iqu = peak * (
            np.reshape([1, 0.2, -0.1], (3, 1, 1)) * averaged + 0.004 * noise(ghz, (3, *SHAPE))
        )
        write_image(f"f{name}.fits", iqu, wcs, BUNIT="uK")
        write_image(
            f"ivar{name}.fits", np.full((3, *SHAPE), (0.004 * peak) ** -2), wcs, BUNIT="uK^-2"
        )
        modes = 1e-4 * noise(0, (3, 30000))
        np.savetxt(
            f"beam{name}.txt",
            np.c_[np.arange(30000), transform(fwhm, 30000), *modes] * [1, 3e-8, 1, 1, 1],
        )


def on_sphere(fwhm, nside, order):
    pixels = HEALPix(nside, order, "galactic").healpix_to_skycoord(np.arange(12 * nside**2))
    return 0.5 ** (2 * pixels.separation(SOURCE).deg / fwhm) ** 2


def write_table(name, columns, **cards):
    table = fits.BinTableHDU.from_columns(
        [fits.Column(key, "E", unit, array=v) for key, (v, unit) in columns.items()]
    )
    table.header.update(cards)
    table.writeto(name)


def planck():
    cards = {
        "PIXTYPE": "HEALPIX",
        "ORDERING": "NESTED",
        "NSIDE": 32,
        "COORDSYS": "GALACTIC",
        "BAD_DATA": -1.6375e30,
    }
    for ghz, fwhm in ((100, 6.0), (143, 5.0)):
        peak = kelvin(ghz, fwhm)
        averaged = on_sphere(fwhm, 128, "nested").reshape(-1, 16).mean(axis=1)
        iqu = peak * (np.outer([1, 0.2, 0.1], averaged) + 0.004 * noise(ghz, (3, 12288)))
        columns = {
            f"{name}_STOKES": (values, "K_CMB") for name, values in zip("IQU", iqu, strict=True)
        }
        columns |= {
            "HITS": (np.ones(12288), ""),
            "II_COV": (np.full(12288, (0.004 * peak) ** 2), "K_CMB^2"),
        }
        write_table(
            f"HFI_{ghz}.fits", columns, FREQ=(str(ghz), "reference frequency [GHz]"), **cards
        )
        write_table(f"Bl_{ghz}.fits", {"TEMPERATURE": (transform(fwhm, 96), "")})


def wmap():
    cards, source = (
        {"PIXTYPE": "HEALPIX", "ORDERING": "NESTED", "NSIDE": 128},
        on_sphere(1.05, 128, "nested"),
    )
    for name, ghz in (("K", 22.8), ("Ka", 33.0), ("Q", 40.7)):
        values = 1e3 * kelvin(ghz, 1.05) * (source + 0.004 * noise(int(ghz), len(source)))
        write_table(
            f"{name}.fits",
            {"TEMPERATURE": (values, "mK"), "N_OBS": (1 + 0 * source, "counts")},
            **cards,
        )
    write_table(
        "galaxy.fits",
        {"TEMPERATURE": (on_sphere(30, 16, "nested") > 0.5, "")},
        **cards | {"NSIDE": 16},
    )


@pytest.mark.parametrize("write", [alma, herschel, act, planck, wmap])
def test_the_recipe_recovers_one_jansky(write, tmp_path, monkeypatch):
    page = (
        (Path(__file__).parents[2] / "docs/data.rst")
        .read_text(encoding="utf-8")
        .replace("\\\n", "")
    )
    command = shlex.split(
        re.search(rf"(?ims)^{write.__name__}\b.*?^ +ilcdetect (detect.*?)$", page)[1]
    )
    monkeypatch.chdir(tmp_path)
    write()
    main(command)
    (row,) = ilc.read_catalog(command[-1])
    assert SOURCE.separation(row["sky_centroid"]).arcsec < 0.03 * min(row.meta["fwhm_arcsec"])
    np.testing.assert_allclose(row["band_flux"].to_value(u.Jy), 1, atol=0.025)
