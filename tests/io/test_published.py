"""What published files say of polarisation, blanks, beams, companions and units."""

import threading
import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, NDDataRef, VarianceUncertainty
from astropy.table import QTable
from astropy.wcs import WCS
from astropy_healpix import HEALPix
from helpers import noise, sky_wcs, write_image

import astro_ilcdetect as ilc

SHAPE = 40, 50
FLAT = sky_wcs(SHAPE)
IQU = noise(0, (3, *SHAPE))
CASA = {"CTYPE3": "FREQ", "CRVAL3": 1e9, "CDELT3": 1e8, "CRPIX3": 1.0, "WCSAXES": 4}
CASA |= {"CTYPE4": "STOKES", "CRVAL4": 1.0, "CDELT4": 1.0, "CRPIX4": 1.0}


def sphere(path, columns, nside=4, **cards):
    table = fits.BinTableHDU.from_columns(columns)
    table.header.update(
        {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": nside, "COORDSYS": "G"} | cards
    )
    table.writeto(path)
    return path


@pytest.mark.parametrize(
    "names", ["I_STOKES Q_STOKES U_STOKES", "TEMPERATURE Q_POLARISATION U_POLARIZATION"]
)
def test_stokes_in_named_columns_and_extensions(tmp_path, names):
    maps = noise(0, (3, 192))
    table = sphere(
        tmp_path / "a.fits",
        [fits.Column(n, "D", array=m) for n, m in zip(names.split(), maps, strict=True)],
    )
    images = fits.HDUList(
        [
            fits.PrimaryHDU(),
            *(fits.ImageHDU(m, name=n) for n, m in zip(names.split(), IQU, strict=True)),
        ]
    )
    for source, truth in ((table, maps), (images, IQU)):
        for index, stokes in enumerate((None, "Q", "u")):
            np.testing.assert_array_equal(
                ilc.read_bands(source, stokes=stokes).data, truth[index : index + 1]
            )
        with pytest.raises(ValueError, match="Stokes V"):
            ilc.read_bands(source, stokes="V")


@pytest.mark.parametrize(
    ("given", "planes"),
    [
        ({"stokes": "Q"}, [1]),
        ({"frequencies": 90 * u.GHz}, [0]),
        ({"third_axis": "stokes"}, [0]),
        ({"frequencies": [1, 2, 3] * u.GHz}, [0, 1, 2]),
        ({"third_axis": "bands"}, [0, 1, 2]),
    ],
)
def test_three_unlabelled_planes(tmp_path, given, planes):
    path = write_image(tmp_path / "a.fits", IQU, FLAT)
    with pytest.raises(ValueError, match="third_axis"):
        ilc.read_bands(path)
    cube = ilc.read_bands(path, errors=write_image(tmp_path / "e.fits", np.abs(IQU), FLAT), **given)
    np.testing.assert_array_equal(cube.data, IQU[planes])
    np.testing.assert_array_equal(cube.uncertainty.array, np.abs(IQU[planes]))


def test_an_inverse_covariance_is_read_on_its_diagonal(tmp_path):
    path = write_image(tmp_path / "a.fits", IQU, FLAT, POLCCONV="IAU")
    inverse = write_image(
        tmp_path / "i.fits", np.multiply.outer(np.diag([1, 4, 16.0]), np.ones(SHAPE)), FLAT
    )
    assert (
        ilc.read_bands(path, stokes="U", errors=inverse, error_type="ivar").uncertainty.array.max()
        == 0.25
    )


def test_ccddata_with_four_axes_whole_and_sliced(tmp_path):
    data = noise(1, (4, 2, *SHAPE))
    ccd = CCDData.read(
        write_image(tmp_path / "a.fits", data, FLAT, BUNIT="Jy/beam", BMAJ=1e-3, **CASA)
    )
    finder = ilc.AdaptiveILCFinder()
    ccd.uncertainty = VarianceUncertainty(data**2)
    ref = NDDataRef(
        ccd.data, wcs=WCS(fits.getheader(tmp_path / "a.fits")), meta=ccd.meta, unit=ccd.unit
    )
    cases = (
        (ccd, np.s_[0, :], [1, 1.1]),
        (ref[1, 1:, 5:, 7:], np.s_[1, 1:, 5:, 7:], [1.1]),
        (ref[0, 1], np.s_[0, 1:], [1.1]),
    )
    for given, index, ghz in cases:
        cube = finder.residual(given, None)
        np.testing.assert_array_equal(cube.data, data[index])
        np.testing.assert_allclose(cube.frequencies.value, ghz)
        corner = cube.wcs.pixel_to_world(*np.subtract(cube.data.shape[:0:-1], 1))
        assert corner.separation(FLAT.pixel_to_world(49, 39)).arcsec < 1e-6


@pytest.mark.parametrize(
    ("form", "cards", "null"),
    [("J", {}, -99), ("I", {"BAD_DATA": -99}, None), ("E", {"BAD_DATA": -99}, None)],
)
def test_blanks_in_a_table(tmp_path, form, cards, null):
    values = np.where(np.arange(192) % 7, np.arange(192), -99)
    cube = ilc.read_bands(
        sphere(tmp_path / "a.fits", [fits.Column("MAP", form, null=null, array=values)], **cards)
    )
    np.testing.assert_array_equal(np.isnan(cube.data[0]), values == -99)


def test_zero_padding_on_the_sphere_and_before_regridding(tmp_path):
    latitude = HEALPix(16).healpix_to_lonlat(np.arange(3072))[1].deg
    cube = ilc.HealpixCube(
        noise(0, (2, 3072)) * [latitude < 99, latitude > 0], frame="icrs", order="ring"
    )
    row = ilc.AdaptiveILCFinder(fwhm=10 * u.deg).measure(
        cube, QTable({"ra": [40.0], "dec": [-14.0]})
    )[0]
    assert np.isnan(row["band_amplitude"]).tolist() == [False, True]
    padded = noise(1, SHAPE) * (np.arange(50) < 30)
    paths = [
        write_image(tmp_path / "a.fits", IQU[0], FLAT),
        write_image(tmp_path / "b.fits", padded, sky_wcs(SHAPE, 1.1 / 3600)),
    ]
    band = ilc.read_bands(paths, unit="Jy/beam", grid=0).data[1]
    assert np.isnan(band[:, 31:]).all()
    assert np.isfinite(band[:, :29]).all()


@pytest.mark.parametrize("null", [0.0, 1e-10])
def test_per_channel_beams_with_a_flagged_one(tmp_path, null):
    beams = {
        f"{key}{n}": width
        for n, width in enumerate((2e-3, null, 1e-3), 1)
        for key in ("BMAJ", "BMIN")
    }
    path = write_image(tmp_path / "a.fits", IQU[None], FLAT, BMAJ=2e-3, **beams, **CASA)
    with pytest.warns(ilc.ILCDetectWarning, match="plane 1 has a null beam"):
        cube = ilc.read_bands(path)
    np.testing.assert_allclose(cube.beams.major.value[::2], [2e-3, 1e-3])
    assert np.isnan(cube.data).all(axis=(1, 2)).tolist() == [False, True, False]


def test_companions_on_another_grid_and_frame(tmp_path):
    path, centre = write_image(tmp_path / "a.fits", IQU[0], FLAT), FLAT.pixel_to_world(24.5, 19.5)
    other = sky_wcs(
        (41, 41),
        2 / 3600,
        (centre.galactic.l.deg, centre.galactic.b.deg),
        axes=("GLON-TAN", "GLAT-TAN"),
    )

    def north(wcs, shape):
        return (wcs.pixel_to_world(*np.indices(shape)[::-1]).icrs.dec - centre.dec).arcsec

    ramp = write_image(tmp_path / "r.fits", 100 + north(other, (41, 41)), other)
    mask = write_image(tmp_path / "m.fits", 1.0 * (north(other, (41, 41)) > 0), other)
    cube = ilc.read_bands(path, primary_beam=ramp, mask=mask)
    np.testing.assert_allclose(cube.uncertainty.array[0], 1 / (100 + north(FLAT, SHAPE)), rtol=1e-4)
    assert np.isnan(cube.data[0, :18]).all()
    assert np.isfinite(cube.data[0, 22:]).all()
    with pytest.raises(ValueError, match="does not overlap"):
        ilc.read_bands(
            path,
            mask=write_image(tmp_path / "far.fits", IQU[0], sky_wcs(SHAPE, centre=(151.0, 2.0))),
        )


def test_a_healpix_mask_of_another_nside_and_frame(tmp_path):
    path = sphere(tmp_path / "a.fits", [fits.Column("I", "E", array=noise(0, 192))])
    kept = HEALPix(32, "nested").healpix_to_lonlat(np.arange(12288))[1].deg > 0
    mask = sphere(
        tmp_path / "m.fits",
        [fits.Column("M", "E", array=kept)],
        32,
        COORDSYS="C",
        ORDERING="NESTED",
    )
    dec = HEALPix(4, "ring", "galactic").healpix_to_skycoord(np.arange(192)).icrs.dec.deg
    clear = np.abs(dec) > 2
    np.testing.assert_array_equal(
        np.isnan(ilc.read_bands(path, mask=mask).data[0])[clear], dec[clear] < 0
    )


def test_the_ska_primary_beam(shared):
    cube = ilc.read_bands(
        shared.data / "sdc1/image.fits", primary_beam=shared.data / "sdc1/PrimaryBeam_B1.fits"
    )
    assert 1 < cube.uncertainty.array.min() < cube.uncertainty.array.max() < 1.5


@pytest.mark.parametrize(
    ("name", "unit", "value", "map_unit"),
    [
        ("VAR", "(mJy/beam)^2", 4.0, "Jy/beam"),
        ("VAR", "mJy2 / beam2", 4.0, "Jy/beam"),
        ("VAR", "mJy/beam", 4.0, "Jy/beam"),
        ("IVAR", "mK_CMB^-2", 0.25, "K_CMB"),
        ("IVAR", "1/mK**2", 0.25, "K_CMB"),
    ],
)
def test_the_unit_of_a_variance(name, unit, value, map_unit):
    noise_map = fits.ImageHDU(np.full(SHAPE, value), fits.Header({"BUNIT": unit}), name)
    for cards, given in (({"BUNIT": map_unit}, None), ({}, map_unit)):
        cube = ilc.read_bands(
            fits.HDUList([fits.PrimaryHDU(IQU[0], fits.Header(cards)), noise_map]), unit=given
        )
        np.testing.assert_allclose(cube.uncertainty.array, 2e-3)


@pytest.mark.parametrize(
    ("key", "value", "comment", "ghz"),
    [
        ("RESTFRQ", 2.3e11, "CO, in the mm band", 230),
        ("RESTWAV", 1e-3, "about 300 GHz", 299.79),
        ("FREQ", 1.42e9, "the 21 cm line", 1.42),
        ("FREQ", 100, "the 100 GHz channel", 100),
    ],
)
def test_a_comment_is_not_a_unit(key, value, comment, ghz):
    header = fits.Header([(key, value, comment), ("BMAJ", 0.01, "converted from arcsec")])
    cube = ilc.read_bands(fits.PrimaryHDU(IQU[0], header))
    assert cube.frequencies.value == pytest.approx([ghz], rel=1e-4)
    assert cube.beams.major.to_value(u.deg) == pytest.approx([0.01])


@pytest.mark.parametrize("ending", ["csv", "ecsv", "fits"])
@pytest.mark.parametrize("unit", ["erg/(s cm2 Angstrom)", "W/m2", "mJy"])
def test_a_spectrum_in_any_flux_unit(tmp_path, ending, unit):
    wavelength = [100, 200, 400] * u.um
    flux = ([1, 2, 4] * u.Jy).to(unit, u.spectral_density(wavelength))
    table = QTable(
        {"flux_err": flux / 9, "flux": flux, "bandwidth": wavelength / 3, "wavelength": wavelength}
    )
    if ending == "csv":
        table.rename_columns(
            table.colnames, [f"{name} ({table[name].unit})" for name in table.colnames]
        )
    table.write(path := tmp_path / f"a.{ending}")
    np.testing.assert_allclose(ilc.read_spectrum(path).evaluate(wavelength, "Jy/beam"), [1, 2, 4])


@pytest.mark.parametrize(
    "given", [{"order": "ring"}, {"field": 2}, {"psf_unit": "deg"}, {"error_type": "var"}]
)
def test_an_option_that_does_not_apply_is_named(given):
    with pytest.warns(ilc.ILCDetectWarning, match=f"{next(iter(given))} is not used"):
        ilc.read_bands(fits.PrimaryHDU(IQU[0]), **given)


def test_reading_on_threads_leaves_the_warning_filters(tmp_path):
    path = write_image(tmp_path / "a.fits", IQU[0], FLAT)
    ilc.read_bands(path)
    before = list(warnings.filters)
    threads = [
        threading.Thread(target=lambda: [ilc.read_bands(path) for _ in range(25)]) for _ in range(4)
    ]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    assert warnings.filters == before
