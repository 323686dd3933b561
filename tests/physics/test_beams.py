"""A beam has its true centre and solid angle, in whatever form it is given."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.modeling.models import Moffat2D
from helpers import noise, sky_wcs, spots, write_image

import astro_ilcdetect as ilc
from astro_ilcdetect.data.cube import describe
from astro_ilcdetect.physics.beams import ImageBeam, is_sampled, parse_beams

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


@pytest.mark.parametrize("side", [30, 31])
@pytest.mark.parametrize("offset", [(0, 0), (0.1, 0), (0.4, -0.4), (0.5, 0.5), (2.4, -3.3)])
def test_an_image_is_centred_on_its_peak(side, offset):
    beam = ImageBeam.from_image(7 * spots((side, side), (side - 1) / 2 + np.array(offset), 1.5))
    x, y = np.random.default_rng(0).uniform(-4, 4, (2, 100))
    np.testing.assert_allclose(beam(x, y), np.exp(-(x**2 + y**2) / (2 * 1.5**2)), atol=2e-3)
    assert beam.area == pytest.approx(2 * np.pi * 1.5**2, rel=1e-3)


def test_far_wings_count_in_the_solid_angle():
    # A second Gaussian, 40 times as wide as the core, holds a fifth of the solid angle.
    sigmas = np.array([0.01, 0.4])
    shares = np.array([0.8, 0.2])
    peaks = shares / (2 * np.pi * sigmas**2)
    radius = np.r_[np.linspace(0, 0.05, 40), np.geomspace(0.052, 2.5, 60)]
    ell = np.arange(30000.0)
    profile = np.exp(-0.5 * (radius[:, None] / sigmas) ** 2) @ peaks
    transform = np.exp(-0.5 * (ell[:, None] * np.radians(sigmas)) ** 2) @ shares
    beams = (
        ImageBeam.from_profile(radius, profile, on_sky=True),
        ImageBeam.from_transform(ell, transform),
    )
    for beam in beams:
        assert beam.area == pytest.approx(1 / peaks.sum(), rel=1e-3)
        smoothed_peak = np.sum(shares / (2 * np.pi * (sigmas**2 + 1e-4)))
        assert beam.blurred(1e-4).area == pytest.approx(1 / smoothed_peak, rel=1e-3)
    (moffat,) = parse_beams(None, Moffat2D(gamma=2, alpha=1.8))
    assert moffat.area == pytest.approx(np.pi * 2**2 / 0.8, rel=2e-3)


def test_a_filtered_psf_is_not_summed():
    image = spots((101, 101), (50, 50), 2.0)
    filtered = image - image.mean(axis=1, keepdims=True)
    with pytest.warns(ilc.ILCDetectWarning, match="sums to -?0% of its main lobe.*transfer="):
        beam = ImageBeam.from_image(filtered)
    assert beam.area == pytest.approx(2 * np.pi * 2.0**2, rel=0.15)


@pytest.mark.parametrize(
    ("fwhm", "sampled"), [(1.19, False), (1.2, True), (120, True), (121, False)]
)
def test_the_stated_range_of_widths_is_accepted(fwhm, sampled):
    assert is_sampled(parse_beams(fwhm, None)[0]) == sampled


@pytest.mark.parametrize("on_sphere", [False, True])
def test_the_pixel_window_keeps_the_flux_of_a_map_per_beam(tmp_path, on_sphere):
    pixel = np.degrees(np.sqrt(np.pi / 3) / 16)
    values = noise(0, (48, 64))
    source = write_image(tmp_path / "a.fits", values, sky_wcs(values.shape, pixel))
    if on_sphere:
        source = fits.BinTableHDU.from_columns([fits.Column("I", "D", array=values.ravel())])
        source.header.update(NSIDE=16, ORDERING="RING", COORDSYS="G")
    cube = ilc.read_bands(
        source, unit="Jy/beam", fwhm=2 * pixel * u.deg, errors=1.0, pixel_window=True
    )
    variance = (2 / FWHM_PER_SIGMA) ** 2
    widening = (variance + 1 / 12) / variance
    np.testing.assert_allclose(cube.data.ravel(), widening * values.ravel(), rtol=2e-3)
    np.testing.assert_allclose(cube.uncertainty.array, widening, rtol=2e-3)
    area = describe(cube).sky_beams[0].area
    assert area == pytest.approx(widening * 2 * np.pi * variance * pixel**2, rel=2e-3)
