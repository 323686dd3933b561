"""The forms in which a transfer function and a PSF map may be given."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from helpers import noise, sky_wcs, write_image

import astro_ilcdetect as ilc
from astro_ilcdetect.cli import main

SHAPE = (120, 160)
PIXEL = 1 / 60
WCS = sky_wcs(SHAPE, PIXEL)
MAP = noise(0, SHAPE)
ELL_Y = 360 * np.fft.fftfreq(SHAPE[0], PIXEL)[:, None]
ELL_X = 360 * np.fft.fftfreq(SHAPE[1], PIXEL)
PROBES = np.random.default_rng(0).uniform(-3000, 3000, (2, 200))


def scan(ell_x, ell_y):
    """A high-pass filter along x, with a weaker one along y."""
    return (1 - np.exp(-((ell_x / 900) ** 2))) * (1 - 0.5 * np.exp(-((ell_y / 1500) ** 2)))


def slanted(ell_x, ell_y):
    return scan(ell_x + 0.3 * ell_y, ell_y)


def cube(**options):
    return ilc.BandCube(MAP, wcs=WCS, **options)


def with_axes(function, ell_x, ell_y, **cards):
    hdu = fits.PrimaryHDU(function(ell_x, ell_y[:, None]))
    for axis, ell in enumerate((ell_x, ell_y), 1):
        hdu.header.update(
            {f"CRPIX{axis}": 1, f"CRVAL{axis}": ell[0], f"CDELT{axis}": ell[1] - ell[0]}
        )
    hdu.header.update(cards)
    return hdu


BOTH_SIGNS = np.arange(-12000, 12001, 100.0)
POSITIVE = np.arange(0, 12001, 80.0)


@pytest.mark.parametrize(
    ("function", "given"),
    [
        (slanted, slanted),
        (slanted, with_axes(slanted, BOTH_SIGNS, BOTH_SIGNS[::-1], CUNIT1="rad-1")),
        (slanted, with_axes(slanted, POSITIVE, BOTH_SIGNS)),
        (slanted, with_axes(slanted, BOTH_SIGNS, -POSITIVE[::-1])),
        (scan, with_axes(scan, POSITIVE, POSITIVE)),
        (slanted, fits.PrimaryHDU(slanted(ELL_X, ELL_Y))),
        (slanted, fits.PrimaryHDU(np.fft.fftshift(slanted(ELL_X, ELL_Y)), WCS.to_header())),
        (slanted, slanted(np.abs(ELL_X[: SHAPE[1] // 2 + 1]), ELL_Y)),
    ],
)
def test_every_layout_gives_the_same_response(function, given):
    (transfer,) = cube(transfer=given).transfers
    np.testing.assert_allclose(transfer(*PROBES), function(*PROBES), atol=0.01)
    if given is not function:  # an image must reach the workers of a cluster
        assert pickle.loads(pickle.dumps(transfer))(500, 0) == transfer(500, 0)


@pytest.mark.parametrize(
    ("hdu", "message"),
    [
        (fits.PrimaryHDU(np.ones((30, 40))), "has shape .* CRPIX"),
        (fits.PrimaryHDU(np.full(SHAPE, np.nan)), "NaN.*Put 0"),
        (fits.PrimaryHDU(np.zeros(SHAPE)), "removes every mode"),
        (fits.PrimaryHDU(100 * scan(ELL_X, ELL_Y)), "Scale it to 1"),
        (fits.PrimaryHDU(np.exp(-(ELL_X**2 + ELL_Y**2) / 3000**2)), "first pixel or its middle"),
        (with_axes(scan, POSITIVE + 5000, POSITIVE), "reach 0"),
        (with_axes(scan, POSITIVE, POSITIVE, CUNIT1="arcmin-1"), "rad-1"),
        (fits.PrimaryHDU(), "holds no image"),
    ],
)
def test_a_bad_transfer_function_is_named(tmp_path, hdu, message):
    hdu.writeto(tmp_path / "filter.fits")
    with pytest.raises(ValueError, match=rf"filter\.fits.*{message}"):
        cube(transfer=tmp_path / "filter.fits")


def test_a_function_must_suit_the_map():
    with pytest.raises(ValueError, match="abs"):
        cube(transfer=lambda ell_x, ell_y: ell_x > 300)
    with pytest.raises(ValueError, match="two arrays"):
        cube(transfer=lambda ell: 1.0)
    with pytest.raises(ValueError, match="2 entries for 1 bands"):
        cube(transfer=[scan, scan])
    with pytest.raises(ValueError, match="no sky WCS"):
        ilc.BandCube(MAP, transfer=scan)
    sphere = {"data": np.zeros(12 * 64**2), "frame": "icrs", "order": "ring"}
    with pytest.raises(ValueError, match="depends on direction"):
        ilc.HealpixCube(**sphere, transfer=lambda ell_x, ell_y: np.abs(ell_x) > 20)
    isotropic = ilc.HealpixCube(**sphere, transfer=lambda x, y: np.hypot(x, y) > 20)
    assert isotropic.transfers[0]([10, 30], 0).tolist() == [0, 1]


def test_a_transfer_function_follows_its_band_onto_a_rotated_grid(tmp_path):
    # One plane wave, whose multipoles can be read off each grid.
    turned = sky_wcs(SHAPE, 1.5 * PIXEL, rotation=30)
    wave = np.array([700.0, 1900.0])
    phase = np.tensordot(wave * np.radians(1.5 * PIXEL), np.indices(SHAPE)[::-1], 1)
    paths = [
        write_image(tmp_path / "a.fits", phase, turned, BUNIT="Jy/beam", FREQ=2e11),
        write_image(tmp_path / "b.fits", MAP, WCS, BUNIT="Jy/beam", FREQ=1e11),
    ]
    both = ilc.read_bands(paths, transfer=[slanted, None], grid=1)
    ell_y, ell_x = np.array(np.gradient(both.data[1]))[:, 60, 80] / np.radians(PIXEL)
    assert both.transfers[0] is None
    assert both.transfers[1](ell_x, ell_y) == pytest.approx(slanted(*wave), abs=1e-3)


def psf_map(major=None, centre=(150.0, 2.0), **cards):
    """The major axis grows from 4 to 6 arcmin along x."""
    major = np.linspace(4, 6, 9) / 60 if major is None else major
    planes = np.array([np.broadcast_to(value, (7, 9)) for value in (major, 3 / 60, 30.0, 1.0)])
    header = sky_wcs((7, 9), 20 * PIXEL, centre).to_header()
    header.update(CTYPE3="Beam", BUNIT="Jy/beam")
    header.update(cards)
    return fits.PrimaryHDU(planes, header)


def test_a_psf_map_replaces_the_header_beam(tmp_path):
    psf_map().writeto(tmp_path / "psf.fits")
    image = write_image(tmp_path / "a.fits", MAP, WCS, BMAJ=0.2, BMIN=0.2, BPA=0.0)
    for one in (ilc.read_bands(image, psf_map=tmp_path / "psf.fits"), cube(psf_map=psf_map())):
        (beam,) = one.beams
        assert beam.major.to_value(u.arcmin) == pytest.approx(5, abs=0.06)
        assert beam.minor.to_value(u.arcmin) == pytest.approx(3)
        assert beam.pa.to_value(u.deg) == pytest.approx(30)
        place = WCS.pixel_to_world(79.5 + 60, 60)
        covariance = one.psf_maps[0].covariance([[place.ra.deg, place.dec.deg]], place.frame)
        major = 60 * np.sqrt(8 * np.log(2) * np.linalg.eigvalsh(covariance[0])[1])
        assert major == pytest.approx(5.75, rel=1e-3)


@pytest.mark.parametrize(
    ("hdu", "message"),
    [
        (fits.PrimaryHDU(MAP, WCS.to_header()), "three planes"),
        (fits.PrimaryHDU(np.ones((3, 5, 5))), "no sky WCS"),
        (psf_map(centre=(200, -30)), "another part of the sky"),
        (psf_map(np.nan), "all NaN"),
        (psf_map(240.0), "in degrees"),
    ],
)
def test_a_bad_psf_map_is_named(tmp_path, hdu, message):
    hdu.writeto(tmp_path / "psf.fits")
    with pytest.raises(ValueError, match=rf"psf\.fits.*{message}"):
        cube(psf_map=tmp_path / "psf.fits")


def test_a_psf_map_need_cover_only_the_data():
    half = psf_map(np.where(np.arange(9) < 4, 0.08, np.nan))
    with pytest.warns(ilc.ILCDetectWarning, match="covers 50% of the field"):
        cube(psf_map=half)
    ilc.BandCube(np.where(np.arange(SHAPE[1]) < 80, MAP, np.nan), wcs=WCS, psf_map=half)


def test_inspect_shows_both(tmp_path, capsys):
    psf_map().writeto(tmp_path / "psf.fits")
    fits.writeto(tmp_path / "filter.fits", scan(ELL_X, ELL_Y))
    image = write_image(tmp_path / "a.fits", MAP, WCS)
    options = ["--psf-map", tmp_path / "psf.fits", "--transfer", tmp_path / "filter.fits"]
    main(["inspect", *map(str, [image, *options])])
    shown = capsys.readouterr().out
    assert "median of the PSF map" in shown
    assert "filter.fits, with ell = 0 in the first pixel" in shown


def test_a_finders_own_beam_does_not_replace_a_psf_map_in_silence():
    with pytest.warns(ilc.ILCDetectWarning, match="replaces the maps' psf_map"):
        ilc.AdaptiveILCFinder(5, 3.0).catalog(cube(psf_map=psf_map()))
