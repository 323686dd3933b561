"""Runs each page's examples in a folder of its own, with the files that the page reads."""

import shutil
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy_healpix import HEALPix

import astro_ilcdetect as ilc
from astro_ilcdetect.simulate.fields import blank_cube, red_field, with_sources


@pytest.fixture(autouse=True)
def _folder_for_the_examples(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if request.path.stem == "tutorial":
        shutil.copytree(Path(__file__).parent / "virgo", tmp_path, dirs_exist_ok=True)
        # WMAP's beam is not the Gaussian of the headers, as the page explains.
        warnings.filterwarnings("ignore", "The bright compact sources are", ilc.ILCDetectWarning)
    if request.path.stem == "recipes":
        rng = np.random.default_rng(1)
        write_radio_images(rng)
        write_herschel_field()
        write_millimetre_field()
        write_cloud(rng)
        write_healpix_maps(rng)


def write_image(path, pixels, cube, **keywords):
    header = cube.wcs.to_header()
    header.update(keywords)
    fits.writeto(path, pixels, header)


def write_radio_images(rng):
    """Write one field with a primary beam, in I, Q and U, and at three epochs.

    It has sources of 20, 10 and 5 mJy. They are 10 % polarised at 30°, and double at epoch 2.
    """
    blank = blank_cube(128, 2 * u.arcsec, [1.4] * u.GHz, 8 * u.arcsec, "Jy/beam")
    xy = np.array([[63.5, 63.5], [30, 80], [90, 35]])
    cube, _ = with_sources(blank, xy, np.array([[0.02], [0.01], [0.005]]))
    sky = cube.data[0]
    keywords = {"BUNIT": "Jy/beam", "FREQ": 1.4e9, "BMAJ": 8 / 3600, "BMIN": 8 / 3600, "BPA": 0}

    def observed(image):
        return image + rng.normal(0, 1e-4, sky.shape)

    radius = np.hypot(*(np.indices(sky.shape) - 63.5))
    response = np.exp(-0.5 * (radius / 50) ** 2)
    write_image("image.pbcor.fits", observed(sky * response) / response, cube, **keywords)
    write_image("image.pb.fits", response, cube)

    shares = [1, 0.1 * np.cos(np.radians(60)), 0.1 * np.sin(np.radians(60))]
    planes = np.array([observed(share * sky) for share in shares])
    write_image("iqu.fits", planes, cube, POLCCONV="IAU", **keywords)

    for epoch, factor in enumerate([1, 2, 1], start=1):
        write_image(f"epoch{epoch}.fits", observed(factor * sky), cube, **keywords)


def write_herschel_field():
    cube, truth = ilc.simulate.confused_sky(seed=1, size=96)
    for microns, band in zip([500, 350, 250], cube.data, strict=True):
        write_image(f"spire{microns}.fits", band / 1000, cube)
    priors = truth["sky_centroid"][truth["band_total_flux"][:, 2] > 10 * u.mJy]
    Table({"ra": priors.ra.deg, "dec": priors.dec.deg}).write("priors.csv")


def write_millimetre_field():
    cube, _ = ilc.simulate.millimetre_sky(seed=1, size=150, n_sources=20, n_clusters=2)
    for name, band in zip(["090", "150", "220"], cube.data, strict=True):
        write_image(f"f{name}.fits", band, cube)


def write_cloud(rng):
    """Write a cloud with two cores: 4 Jy and 30″ across, and 2 Jy and 20″ across."""
    cube = blank_cube(128, 6 * u.arcsec, [250] * u.um, 18.2 * u.arcsec, "Jy/beam")
    cloud = 0.05 * np.exp(0.5 * red_field(rng, 128, slope=3.5, longest=128))
    cube.data[0] = cloud + rng.normal(0, 0.005, cloud.shape)
    xy = np.array([[40, 50], [85, 80]])
    cube, _ = with_sources(cube, xy, np.array([[4.0], [2.0]]), np.array([30, 20]) / 6)
    write_image("cloud250.fits", cube.data[0], cube, BUNIT="Jy/beam")


def write_healpix_maps(rng):
    """Write two bands with a 5° beam and one source, at (l, b) = (120°, 50°), and a mask."""
    grid = HEALPix(32, "ring", "galactic")
    pixels = grid.healpix_to_skycoord(np.arange(grid.npix))
    distance = pixels.separation(SkyCoord(120, 50, unit="deg", frame="galactic")).deg
    source = 0.5 ** ((2 * distance / 5) ** 2)
    maps = {
        "sky030.fits": 2e-4 * source + rng.normal(0, 1e-5, grid.npix),
        "sky044.fits": 1e-4 * source + rng.normal(0, 1e-5, grid.npix),
        "galaxy_mask.fits": (np.abs(pixels.b.deg) > 20).astype(float),
    }
    for path, values in maps.items():
        hdu = fits.table_to_hdu(Table({"TEMPERATURE": values}))
        hdu.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=32, COORDSYS="G")
        hdu.writeto(path)
