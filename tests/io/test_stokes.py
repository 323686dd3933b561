"""A cube knows which Stokes parameter it shows, and the sign of U."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from helpers import noise, sky_wcs, write_image

import astro_ilcdetect as ilc
from astro_ilcdetect.data.cube import describe
from astro_ilcdetect.io.inputs import as_cube

IQU = noise(0, (3, 48, 64))
WCS = sky_wcs(IQU.shape[1:])


def axis(first):
    return {"CTYPE3": "STOKES", "CRVAL3": first, "CRPIX3": 1, "CDELT3": 1, "WCSAXES": 3}


@pytest.mark.parametrize(
    ("data", "cards", "asked", "stokes", "convention"),
    [
        (IQU[0], {}, None, None, None),
        (IQU, axis(1), None, "I", None),
        (IQU[:1], axis(2), "q", "Q", None),
        (IQU, {"POLCCONV": "COSMO"}, "U", "U", "COSMO"),
        (IQU[0], {"STOKES": "U", "POLCCONV": "IAU"}, None, "U", "IAU"),
        (IQU[0], {"STOKES": "U"}, "U", "U", None),
        (IQU[0], {"EXTNAME": "Q"}, None, None, None),  # as likely one of WMAP's bands
    ],
)
def test_an_image_says_what_it_shows(tmp_path, data, cards, asked, stokes, convention):
    path = write_image(tmp_path / "a.fits", data, WCS, **cards)
    known = describe(ilc.read_bands(path, stokes=asked))
    assert (known.stokes, known.polarization_convention) == (stokes, convention)


def test_a_healpix_column_and_an_nddata_say_so_too():
    columns = [
        fits.Column(f"{name}_STOKES", "D", array=values.ravel())
        for name, values in zip("IQU", IQU, strict=True)
    ]
    table = fits.BinTableHDU.from_columns(columns)
    table.header.update(NSIDE=16, ORDERING="RING", COORDSYS="G", POLCCONV="COSMO")
    in_memory = NDData(IQU[2], meta={"STOKES": "U", "POLCCONV": "COSMO"})
    for cube in ilc.read_bands(table, field=2), as_cube(in_memory), as_cube([in_memory] * 2):
        known = describe(cube)
        assert (known.stokes, known.polarization_convention) == ("U", "COSMO")


@pytest.mark.parametrize(
    ("cards", "asked"),
    [(axis(5), "P"), (axis(129), "P"), (axis(1) | {"BTYPE": "polarized_intensity"}, None)],
)
def test_polarized_intensity_draws_a_warning(tmp_path, cards, asked):
    path = write_image(tmp_path / "a.fits", IQU[:1], WCS, **cards)
    with pytest.warns(ilc.ILCDetectWarning, match=r"a\.fits is a map of polarised intensity"):
        assert describe(ilc.read_bands(path, stokes=asked)).stokes == "P"


def test_polarized_intensity_is_known_by_its_noise():
    q, u = noise(1, (2, 200, 200))
    with pytest.warns(ilc.ILCDetectWarning, match="looks like a map of polarised intensity"):
        as_cube(np.hypot(q, u))
    for positive in (q + 10, np.exp(0.6 * q), np.abs(q)):
        as_cube(positive)


def test_bands_must_agree(tmp_path):
    def image(stokes, convention):
        path = tmp_path / f"{stokes}_{convention}.fits"
        return write_image(path, np.ones((9, 9)), STOKES=stokes, POLCCONV=convention)

    q, u, flipped = image("Q", "IAU"), image("U", "IAU"), image("U", "COSMO")
    with pytest.raises(ValueError, match=r"has no Stokes U.*it has Q"):
        ilc.read_bands(q, stokes="U")
    with pytest.warns(ilc.ILCDetectWarning, match="shows Stokes Q and .* shows Stokes U"):
        assert describe(ilc.read_bands([q, u])).stokes is None
    with pytest.raises(ValueError, match=r"opposite in .*U_COSMO\.fits"):
        ilc.read_bands([u, flipped])
