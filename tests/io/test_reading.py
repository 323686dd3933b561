"""FITS files as observatories write them."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty
from helpers import FWHM, SIGMA, beam_on_sky, exactly, noise, sky_wcs, spots, write_image
from photutils.psf import CircularGaussianPSF, ImagePSF, MoffatPSF
from radio_beam import Beam

import astro_ilcdetect as ilc

MAP = noise(0, (1, 40, 50))[0].astype(np.float32)
WCS = sky_wcs(MAP.shape)
FULL = {"BUNIT": "Jy/beam", "FREQ": 1e11, "BMAJ": 0.002, "BMIN": 0.001, "BPA": 30.0}


def third_axis(kind, value, unit=None, **more):
    return {
        "CTYPE3": kind,
        "CRVAL3": value,
        "CRPIX3": 1,
        **({"CUNIT3": unit} if unit else {}),
        **more,
    }


@pytest.mark.parametrize(
    ("cards", "ghz"),
    [
        ({"FREQ": 9e10}, 90),
        ({"FREQ": (90, "[GHz]")}, 90),
        ({"FREQ": "90 GHZ"}, 90),
        ({"RESTFRQ": 1.42e9}, 1.42),
        ({"WAVELENG": (1.1, "mm (avoids CO)")}, 272.5386),
        ({"WVLNGTH": "250um   / Wavelength of observation"}, 1199.17),
        (third_axis("FREQ", 2.2e11, RESTFRQ=1.9e12), 220),
        (third_axis("FREQ", 220, "GHZ"), 220),
        (third_axis("FREQ", 2e11, CRPIX3=0, CDELT3=1e9), 201),
        (third_axis("WAVE", 500, "um"), 599.585),
        (third_axis("VRAD", 29979.2458, "km/s", RESTFRQ=1e11), 90),
        (third_axis("VOPT", 29979245.8, RESTFRQ=1.1e11), 100),
        (third_axis("VELO-LSR", 29979245.8, RESTFREQ=1e11, VELREF=257), 90),
    ],
)
def test_frequencies(tmp_path, cards, ghz):
    data = MAP[None] if "CTYPE3" in cards else MAP
    cube = ilc.read_bands(write_image(tmp_path / "a.fits", data, WCS, **cards))
    assert cube.frequencies.to_value(u.GHz) == pytest.approx([ghz], rel=1e-5)


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"FREQ": 90}, r"b\.fits.*FREQ = 90 has no unit.*frequencies"),
        ({"WAVELENG": (1.1, "mm")}, r"b\.fits.*disagree.*frequencies"),
        ({"BUNIT": "bananas"}, r"b\.fits.*bananas.*Give unit"),
        ({"BUNIT": "K"}, r"b\.fits.*K_CMB"),
        ({"BMAJ": 0.0}, r"b\.fits.*fwhm or psf"),
        ({"CRVAL1": 10.0}, "does not overlap"),
        (third_axis("STOKES", 2), r"b\.fits has no Stokes I"),
    ],
)
def test_what_is_missing_names_the_file_and_the_argument(tmp_path, cards, message):
    paths = [
        write_image(tmp_path / "a.fits", MAP, WCS, **FULL),
        write_image(tmp_path / "b.fits", MAP, WCS, **FULL | cards),
    ]
    with pytest.raises(ValueError, match=message):
        ilc.AdaptiveILCFinder()(ilc.read_bands(paths))


def test_what_the_caller_gives_wins_and_follows_its_file(tmp_path):
    paths = [
        write_image(tmp_path / f"{i}.fits", MAP + i, WCS, **FULL | {"BUNIT": "bananas"})
        for i in (0, 1)
    ]
    cube = ilc.read_bands(
        paths,
        frequencies=[1, 2] * u.mm,
        fwhm=[5, 9] * u.arcsec,
        unit=["Jy/beam", "mJy/beam"],
        errors=[1, 2],
    )
    np.testing.assert_allclose(cube.frequencies.value, [149.896229, 299.792458])
    np.testing.assert_allclose(cube.beams.major.to_value(u.arcsec), [9, 5])
    np.testing.assert_allclose(cube.data, [MAP + 1, 1000 * MAP], rtol=1e-6)
    np.testing.assert_allclose(cube.uncertainty.array[:, 0, 0], [2, 1000])
    assert cube.unit == u.mJy / u.beam


@pytest.mark.parametrize("order", ["xyfs", "xysf", "fxy", "sxfy"])
@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_axes_are_found_by_their_type(tmp_path, order, name):
    truth = noise(0, (2, 3, 40, 50))  # Stokes Q then I, and falling frequencies
    axes = {
        "x": ("RA---TAN", 150, -1e-3, 25),
        "y": ("DEC--TAN", 2, 1e-3, 20),
        "f": ("FREQ", 3e9, -1e9, 1),
        "s": ("STOKES", 2, -1, 1),
    }
    header = fits.Header()
    for number, axis in enumerate(order, 1):
        header.update(
            {
                f"{key}{number}": value
                for key, value in zip(("CTYPE", "CRVAL", "CDELT", "CRPIX"), axes[axis], strict=True)
            }
        )
    fits.writeto(
        tmp_path / name,
        np.einsum(f"sfyx->{order[::-1]}", truth if "s" in order else truth[1:]),
        header,
    )
    cube = ilc.read_bands(tmp_path / name)
    np.testing.assert_array_equal(cube.data, truth[1, ::-1])
    np.testing.assert_allclose(cube.frequencies.value, [1, 2, 3])
    np.testing.assert_allclose(cube.wcs.pixel_to_world_values(24, 19), (150, 2))


def test_tile_compression_and_scaled_integers(tmp_path):
    fits.CompImageHDU(MAP, WCS.to_header(), compression_type="GZIP_1", quantize_level=0).writeto(
        tmp_path / "a.fits.fz"
    )
    np.testing.assert_array_equal(ilc.read_bands(tmp_path / "a.fits.fz").data[0], MAP)
    hdu = fits.PrimaryHDU(np.array([[1, 2, -99]] * 3, np.int16))
    hdu.header.update(BSCALE=0.5, BZERO=10.0, BLANK=-99)
    hdu.writeto(tmp_path / "b.fits")
    np.testing.assert_array_equal(
        ilc.read_bands(tmp_path / "b.fits").data[0, 0], [10.5, 11, np.nan]
    )


@pytest.mark.parametrize(
    ("name", "value"), [("ERR", 2.0), ("VARIANCE", 4.0), ("IVAR", 0.25), ("WHT", 0.25)]
)
def test_noise_extensions(tmp_path, name, value):
    hdus = [fits.PrimaryHDU()]
    for band in (1, 2):
        hdus.append(
            fits.ImageHDU(MAP * band, fits.Header({**FULL, "FREQ": 1e11 / band}), "SCI", ver=band)
        )
        hdus.append(
            fits.ImageHDU(np.full(MAP.shape, value if band == 1 else 1.0), name=name, ver=band)
        )
    fits.HDUList(hdus).writeto(tmp_path / "a.fits")
    np.testing.assert_array_equal(
        ilc.read_bands(tmp_path / "a.fits").uncertainty.array[:, 0, 0], [1, 2]
    )
    np.testing.assert_array_equal(ilc.read_bands(tmp_path / "a.fits", hdu=3).data[0], 2 * MAP)
    assert ilc.read_bands(tmp_path / "a.fits", errors=False).uncertainty is None


def test_a_file_that_ccddata_wrote(tmp_path):
    CCDData(
        MAP, unit="Jy", mask=MAP > 2, uncertainty=VarianceUncertainty(np.full(MAP.shape, 9.0))
    ).write(tmp_path / "a.fits")
    cube = ilc.read_bands(tmp_path / "a.fits")
    np.testing.assert_array_equal(np.isnan(cube.data[0]), MAP > 2)
    assert cube.uncertainty.array.max() == 3


def test_a_mask_file_hides_its_zero_and_blank_pixels():
    keep = np.ones(MAP.shape)
    keep[0, :3] = 0, np.nan, -1.6375e30
    cube = ilc.read_bands(fits.PrimaryHDU(MAP), mask=fits.PrimaryHDU(keep))
    np.testing.assert_array_equal(np.isnan(cube.data[0]), keep != 1)


@pytest.mark.parametrize(("unit", "scale"), [("arcsec", 1), ("deg", 3600)])
def test_a_beams_table(tmp_path, unit, scale):
    header = WCS.to_header()
    header.update(third_axis("FREQ", 1e9, CDELT3=1e9), WCSAXES=3)
    columns = [
        fits.Column(name, "D", unit, array=np.array(v) / scale)
        for name, v in (("BMAJ", [8, 6]), ("BMIN", [5, 4]))
    ]
    table = fits.BinTableHDU.from_columns(
        [*columns, fits.Column("BPA", "D", "deg", array=[10, -20])], name="BEAMS"
    )
    fits.HDUList([fits.PrimaryHDU(np.array([MAP, MAP]), header), table]).writeto(
        tmp_path / "a.fits"
    )
    beams = ilc.read_bands(tmp_path / "a.fits").beams
    np.testing.assert_allclose(
        [beams.major.to_value(u.arcsec), beams.minor.to_value(u.arcsec), beams.pa.value],
        [[8, 6], [5, 4], [10, -20]],
    )


@pytest.mark.parametrize("damage", ["cut", "claims more", "cut extension", "cut gzip", "text"])
def test_damaged_files_are_refused(tmp_path, damage):
    path = tmp_path / ("a.fits.gz" if damage == "cut gzip" else "a.fits")
    fits.HDUList([fits.PrimaryHDU(MAP), fits.ImageHDU(MAP, name="ERR")]).writeto(path)
    whole = path.read_bytes()
    damaged = {
        "cut extension": whole[:12000],
        "text": b"not a map",
        "claims more": whole.replace(b"        40", b"4000000000", 1),
    }
    path.write_bytes(damaged.get(damage, whole[: len(whole) // 3]))
    with pytest.raises(ValueError, match=r"a\.fits.*(truncated|damaged)"):
        ilc.read_bands(path)


@pytest.mark.parametrize("kind", ["milc", "nulled", "adaptive"])
@pytest.mark.parametrize("units", [("Jy/beam", "mJy/beam", "MJy/sr"), ("Jy/pixel",) * 3])
def test_bands_on_different_grids_with_different_beams_and_units(tmp_path, kind, units):
    source, paths = SkyCoord(150.002, 2.001, unit="deg"), []
    for band, (pixel, rotation, angle, flux) in enumerate(
        [(2.0, 0, 20, 1.0), (1.4, 30, -50, 0.8), (1.0, -70, 80, 0.6)]
    ):
        shape, minor = (int(170 / pixel),) * 2, 4 * pixel / 3600
        centre, axes = (source.galactic.l.deg, source.galactic.b.deg), ("GLON-SIN", "GLAT-SIN")
        wcs = sky_wcs(
            shape,
            pixel / 3600,
            rotation=rotation,
            **({"centre": centre, "axes": axes} if band == 1 else {}),
        )
        area = np.pi / (4 * np.log(2)) * 1.5 * minor**2 * u.deg**2
        per_jansky = {
            "Jy/beam": 1,
            "mJy/beam": 1e3,
            "MJy/sr": 1e-6 / area.to_value(u.sr),
            "Jy/pixel": (pixel / 3600) ** 2 / area.value,
        }
        image = flux * beam_on_sky(
            wcs, shape, source.galactic if band == 1 else source, 1.5 * minor, minor, angle
        )
        cards = {
            "BUNIT": units[band],
            "FREQ": 1e11 * (band + 1),
            "BMAJ": 1.5 * minor,
            "BMIN": minor,
            "BPA": angle,
        }
        paths.append(
            write_image(
                tmp_path / f"{band}.fits",
                (image + 0.01 * noise(band, shape)) * per_jansky[units[band]],
                wcs,
                **cards,
            )
        )
    finder = {"milc": ilc.MILCFinder, "nulled": ilc.MMILCFinder, "adaptive": ilc.AdaptiveILCFinder}[
        kind
    ]
    (row,) = finder(spectrum="powerlaw:-0.5", **({"null": ["cmb"]} if kind == "nulled" else {}))(
        ilc.read_bands(paths)
    )
    np.testing.assert_allclose(row["band_flux"].to_value(u.Jy), [1.0, 0.8, 0.6], rtol=0.04)
    assert row["sky_centroid"].separation(source).arcsec < 0.2
    assert row["flags"] == 0


def test_regridding_keeps_masks_and_the_noise_of_a_source(tmp_path):
    paths = []
    for band, pixel in enumerate((1, 2)):
        image = noise(band, (400 // pixel,) * 2)
        image[: 40 // pixel] = np.nan if band else image[:40]
        cards = {"BUNIT": "Jy/beam", "FREQ": 1e11 * (band + 1), "BMAJ": (8 + 2 * band) / 3600}
        paths.append(
            write_image(
                tmp_path / f"{band}.fits", image, sky_wcs(image.shape, pixel / 3600), **cards
            )
        )
    cube = ilc.read_bands(paths, errors=1.0)
    assert np.isnan(cube.data[1, :40]).all()
    assert np.isfinite(cube.data[1, 42:]).all()
    maps = ilc.MILCFinder(spectrum=[1, 1], noise="white").filter(cube)
    assert np.std(maps.significance[70:-30, 30:-30]) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize(
    "wcs",
    [
        sky_wcs((150, 150), stretch=(1, 1), rotation=40),
        sky_wcs((150, 150), stretch=(-1, 1.6), rotation=-110),
        sky_wcs((150, 150), centre=(2.0, 150.0), axes=("DEC--TAN", "RA---TAN")),
    ],
)
def test_position_angles_run_north_through_east(wcs):
    source = wcs.pixel_to_world(70.3, 80.1)
    image = 300 * beam_on_sky(wcs, (150, 150), source, 14 / 3600, 7 / 3600, 25) + noise(
        0, (150, 150)
    )
    data = ilc.BandCube(image, wcs=wcs, psf=Beam(14 * u.arcsec, 7 * u.arcsec, 25 * u.deg))
    (row,) = exactly(ilc.AdaptiveILCFinder()(data), [70.3, 80.1], 0.03)
    assert (row["a"], row["flags"]) == (pytest.approx(300, rel=0.01), 0)


def test_a_car_map_far_from_the_equator_has_the_right_psf_everywhere():
    shape, wcs = (600, 200), sky_wcs((600, 200), 0.05, (30, 0), axes=("RA---CAR", "DEC--CAR"))
    wcs.wcs.crpix = 100, -800
    places = [[100.2, 40.3], [80.6, 300.0], [110.1, 560.7]]
    image = sum(
        100 * beam_on_sky(wcs, shape, wcs.pixel_to_world(*at), 0.2, 0.2, 0) for at in places
    ) + noise(0, shape)
    data, finder = (
        ilc.BandCube(image, wcs=wcs, fwhm=0.2 * u.deg, unit="Jy/beam"),
        ilc.MILCFinder(spectrum=[1]),
    )
    table = exactly(finder(data), places, 0.1)
    np.testing.assert_allclose(table["band_flux"].value, 100, rtol=0.03)
    assert np.abs(finder.residual(data, table).data).max() < 6


def moffat(r):
    return (1 + (r / 5.0) ** 2) ** -3.0


RADIUS, OFFSETS = np.linspace(0, 60, 300), np.hypot(*np.ogrid[-40:41, -40:41])


@pytest.mark.parametrize(
    "psf",
    [
        moffat(OFFSETS),
        moffat(np.hypot(*np.ogrid[-39.5:40, -39.5:40])),
        (RADIUS, moffat(RADIUS)),
        (RADIUS * u.arcsec, moffat(RADIUS)),
        np.column_stack([RADIUS, moffat(RADIUS)]),
        MoffatPSF(x_0=3, alpha=5, beta=3),
        ImagePSF(moffat(OFFSETS / 2), oversampling=2),
    ],
)
def test_every_form_of_psf(psf):
    image = 200 * moffat(
        np.hypot(*(np.indices((120, 120)) - np.array([60.4, 50.7])[:, None, None]))
    ) + noise(0, (120, 120))
    data = ilc.BandCube(image, wcs=sky_wcs((120, 120)), unit="Jy/pixel")
    (row,) = exactly(ilc.MILCFinder(psf=psf, spectrum=[1])(data), [50.7, 60.4], 0.03)
    assert row["band_flux"][0].value == pytest.approx(200 * np.pi * 25 / 2, rel=0.015)
    assert row["flags"] == 0


def test_image_psfs_are_matched():
    sigmas = (SIGMA, 2.0)
    cube = noise(0, (2, 120, 120)) + [
        100 * spots((120, 120), [60.2, 55.5], sigma) for sigma in sigmas
    ]
    psfs = [CircularGaussianPSF(fwhm=FWHM), spots((41, 41), [20, 20], 2.0)]
    (row,) = exactly(ilc.MILCFinder(psf=psfs, spectrum=[1, 1])(cube), [60.2, 55.5], 0.05)
    np.testing.assert_allclose(row["band_amplitude"], 100, rtol=0.015)


def test_a_regridded_map_that_is_too_large_is_refused(tmp_path):
    paths = [
        write_image(tmp_path / f"{i}.fits", MAP, sky_wcs(MAP.shape, p), **FULL)
        for i, p in enumerate((1e-6, 1e-2))
    ]
    with pytest.raises(ValueError, match=r"limit is 65536.*grid"):
        ilc.read_bands(paths)
    assert ilc.read_bands(paths, grid=0).data.shape == (2, 40, 50)
