"""What every finder promises."""

import pickle

import astropy.units as u
import dask.array as da
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty
from astropy.table import QTable
from helpers import (
    FWHM,
    KINDS,
    NULL,
    SPECTRUM,
    exactly,
    find,
    make,
    noise,
    scene,
    sky_wcs,
    spots,
    xy,
)
from hypothesis import given
from hypothesis import strategies as st
from photutils.detection import StarFinderBase
from photutils.utils.exceptions import NoDetectionsWarning

import astro_ilcdetect as ilc

POSITIONS = np.array([[40.3, 50.6], [110.5, 100.5]])
every_finder = pytest.mark.parametrize("kind", [*KINDS, "combined"])
seeds = st.integers(0, 1000)


def assert_same(first, second, rtol=1e-9):
    assert first.colnames == second.colnames
    for name in (
        "x_centroid",
        "y_centroid",
        "a",
        "a_err",
        "significance",
        "band_amplitude",
        "flags",
    ):
        np.testing.assert_allclose(
            np.asarray(first[name]), np.asarray(second[name]), rtol=rtol, atol=10 * rtol
        )


@every_finder
def test_it_is_a_stateless_photutils_finder(kind):
    finder, cube = make(kind), scene(POSITIONS)
    stored = pickle.dumps(finder)
    table = finder(cube)
    assert isinstance(finder, StarFinderBase)
    assert isinstance(table, QTable)
    assert list(table["id"]) == [1, 2]
    assert not exactly(table, POSITIONS, 0.2)["flags"].any()
    assert pickle.dumps(finder) == stored
    assert_same(pickle.loads(stored).find_stars(cube), table, rtol=0)
    assert repr(finder).startswith(type(finder).__name__)
    assert "threshold=5.0" in repr(finder)


@every_finder
def test_nothing_found_is_none_with_a_warning(kind):
    with pytest.warns(NoDetectionsWarning):
        assert make(kind, 6)(noise(1)) is None


@every_finder
def test_read_only_big_endian_single_precision_input_is_untouched(kind):
    cube = scene(POSITIONS).astype(">f4")
    cube[:, 5, 5] = np.nan
    before = cube.tobytes()
    cube.flags.writeable = False
    assert_same(make(kind)(cube), make(kind)(cube.astype(float)))
    assert cube.tobytes() == before


@every_finder
def test_the_number_of_threads_changes_nothing(kind):
    cube = scene(POSITIONS, shape=(4, 300, 620))
    assert_same(make(kind, workers=1)(cube), make(kind, workers=3)(cube), rtol=0)


@every_finder
def test_residual_leaves_the_noise(kind):
    finder, cube = make(kind), scene(POSITIONS, 1000)
    residual = finder.residual(cube, finder(cube))
    assert np.abs(residual.data - noise(0)).max() < 1.5
    np.testing.assert_array_equal(finder.residual(cube, None).data, cube)


@every_finder
def test_maps_peak_at_the_sources(kind):
    maps = make(kind).filter(scene([60, 90], 4) * u.mJy)
    assert maps.unit == u.mJy
    assert maps.weights.shape == maps.band_amplitude.shape == (4, 160, 160)
    np.testing.assert_allclose(maps.significance, maps.amplitude / maps.error)
    np.testing.assert_allclose(maps.band_amplitude[:, 90, 60], 4 * SPECTRUM, atol=1.2)
    if not kind.startswith("np"):
        np.testing.assert_allclose(
            np.unravel_index(np.nanargmax(maps.significance), (160, 160)), (90, 60), atol=1
        )
    if kind in ("mmilc", "np-mmilc", "adaptive-nulled"):
        np.testing.assert_allclose(np.nan_to_num(np.tensordot(NULL, maps.weights, 1)), 0, atol=1e-9)


def test_every_form_of_data_gives_the_same_table():
    from spectral_cube import SpectralCube

    cube, wcs = scene(POSITIONS), sky_wcs((160, 160))
    header = wcs.to_header()
    header.update(
        WCSAXES=3, CTYPE3="FREQ", CRVAL3=1e11, CDELT3=1e10, CRPIX3=1, CUNIT3="Hz", BUNIT="Jy/beam"
    )
    header.update(BMAJ=FWHM / 3600, BMIN=FWHM / 3600, BPA=0.0)
    hdu, finder = fits.PrimaryHDU(cube, header), make("mmilc")
    reference = finder(cube)
    plain = [
        np.ma.masked_invalid(cube),
        cube * u.Jy,
        da.from_array(cube, (1, 50, 70)),
        NDData(cube),
        list(cube),
    ]
    plain += [
        [CCDData(plane, unit="adu") for plane in cube],
        [plane * u.K for plane in cube],
        np.asfortranarray(cube),
    ]
    for data in plain:
        assert_same(finder(data), reference)

    finder = make("mmilc", fwhm=None)
    full = ilc.BandCube(
        cube,
        wcs=wcs,
        unit="JY/BEAM",
        frequencies=[100, 110, 120, 130] * u.GHz,
        fwhm=FWHM * u.arcsec,
    )
    planes = [
        CCDData(
            plane, wcs=wcs, unit="Jy/beam", meta={"FREQ": 1e11 + 1e10 * band, "BMAJ": FWHM / 3600}
        )
        for band, plane in enumerate(cube)
    ]
    spectral = [SpectralCube.read(hdu, use_dask=lazy) for lazy in (False, True)]
    for data in (
        hdu,
        fits.HDUList([hdu]),
        CCDData(cube, wcs=wcs, unit="Jy/beam", meta=header),
        planes,
        *spectral,
    ):
        table = finder(data)
        assert_same(table, finder(full), rtol=1e-6)
        np.testing.assert_allclose(
            table["spectral_index"], finder(full)["spectral_index"], atol=1e-3
        )
    np.testing.assert_allclose(table["a"].value, reference["a"], rtol=1e-6)


def test_every_form_of_mask_and_uncertainty_gives_the_same_table():
    cube, mask, finder = scene(POSITIONS), np.zeros((160, 160), bool), make("milc", noise="white")
    mask[90:112, 100:122] = True
    sigma, cube_mask = np.full(cube.shape, 1.25), np.broadcast_to(mask, cube.shape)
    reference = finder(ilc.BandCube(cube, uncertainty=1.25), mask=mask)
    exactly(reference, POSITIONS[0])
    for data in (
        NDData(cube, mask=cube_mask, uncertainty=StdDevUncertainty(sigma)),
        NDData(np.where(mask, np.nan, cube), uncertainty=VarianceUncertainty(sigma**2)),
        NDData(cube, uncertainty=InverseVariance(~mask / sigma**2)),
        ilc.BandCube(np.ma.array(cube, mask=cube_mask), unit="Jy", uncertainty=1250 * u.mJy),
    ):
        assert_same(finder(data), reference)


@given(seeds, st.floats(-20, 20))
def test_scaling_the_data_scales_a(kind, seed, power):
    cube, finder = scene(POSITIONS, seed=seed), make(kind)
    table, scaled = finder(cube), finder(cube * 10**power)
    np.testing.assert_allclose(scaled["a"], table["a"] * 10**power, rtol=1e-6)
    np.testing.assert_allclose(scaled["significance"], table["significance"], rtol=1e-6)


@given(seeds)
def test_a_polynomial_of_the_fitted_degree_changes_nothing(kind, seed):
    degree = 1 if kind.startswith("adaptive") else 1 + seed % 3
    cube, finder = (
        scene(POSITIONS, seed=seed),
        make(kind, **({} if degree == 1 else {"degree": degree})),
    )
    y, x = np.indices((160, 160)) / 160
    terms = np.array([x**i * y**j for i in range(degree + 1) for j in range(degree + 1 - i)])
    tilted = cube + np.tensordot(
        np.random.default_rng(seed).normal(0, 1e4, (4, len(terms))), terms, 1
    )
    # Where two of a bank's spectra tie, rounding picks one, and only their significances agree.
    name = "significance" if kind == "adaptive-bank" else "amplitude"
    maps = [getattr(finder.filter(data), name) for data in (tilted, cube)]
    # The adaptive maps are in single precision: adding 10⁻⁹ to the data moves them by 10⁻⁶ of
    # their peak.
    rounding = 1e-5 * maps[1].max()
    np.testing.assert_allclose(*maps, atol=rounding if kind.startswith("adaptive") else 1e-5)
    assert_same(finder(tilted), finder(cube), rtol=1e-5)


@pytest.mark.parametrize("kind", ["mmilc", "np-mmilc", "adaptive-nulled"])
@given(seed=seeds)
def test_any_map_with_a_nulled_spectrum_changes_no_amplitude(kind, seed):
    cube, finder = scene(POSITIONS, seed=seed), make(kind)
    spoilt = cube + NULL[0, :, None, None] * (
        300 * noise(seed + 1)[0] + 1e4 * spots(cube.shape, [70, 60])
    )
    np.testing.assert_allclose(
        finder.filter(spoilt).amplitude, finder.filter(cube).amplitude, atol=1e-6
    )
    np.testing.assert_allclose(finder(spoilt)["a"], finder(cube)["a"], rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS[:-1])
@given(seed=seeds, order=st.permutations(range(4)))
def test_permuting_the_bands_permutes_the_result(kind, seed, order):
    cube = scene(POSITIONS, seed=seed)
    table, permuted = (
        make(kind)(cube),
        make(kind, spectrum=SPECTRUM[order], null=NULL[:, order])(cube[order]),
    )
    np.testing.assert_allclose(permuted["a"], table["a"], rtol=1e-6)
    np.testing.assert_allclose(
        permuted["band_amplitude"], table["band_amplitude"][:, order], rtol=1e-6
    )


@pytest.mark.parametrize("kind", KINDS[:-1])
@given(seed=seeds, width=st.integers(140, 170), axis=st.sampled_from([1, 2]))
def test_flipping_the_image_flips_the_result(kind, seed, width, axis):
    cube, finder = scene(POSITIONS, seed=seed, shape=(4, 151, width)), make(kind)
    table, flipped = finder(cube), finder(np.flip(cube, axis))
    name = ("y_centroid", "x_centroid")[axis - 1]
    flipped[name] = cube.shape[axis] - 1 - flipped[name]
    assert_same(flipped, table, rtol=1e-5)
    mirrored = np.flip(finder.filter(np.flip(cube, axis)).significance, axis - 1)
    significance = finder.filter(cube).significance
    rounding = 4 * np.finfo(np.float32).eps * np.nanmax(significance)  # of the maps' transforms
    np.testing.assert_allclose(mirrored, significance, rtol=1e-4, atol=rounding)


def test_photutils_selection_keywords():
    places = [[40, 40], [52, 40], [100, 100], [4, 120]]
    cube = noise(0) + SPECTRUM[:, None, None] * sum(
        p * spots((160, 160), at) for p, at in zip((30, 20, 10, 40), places, strict=True)
    )
    exactly(make("milc")(cube), places)
    exactly(make("milc", exclude_border=True)(cube), places[:3])
    exactly(make("milc", exclude_border=True, min_separation=15)(cube), [places[0], places[2]])
    exactly(make("milc", exclude_border=True, n_brightest=1)(cube), places[0])


def test_a_subset_of_bands_and_a_single_band():
    cube = scene(POSITIONS)
    reference = make("milc", spectrum=SPECTRUM[[0, 2]])(cube[[0, 2]])
    assert_same(make("milc", bands=[0, 2])(cube), reference)
    assert_same(make("milc", bands=[0, 2], spectrum=SPECTRUM[[0, 2]])(cube), reference)
    for kind in ("milc", "np-milc", "adaptive-bank"):
        table = exactly(make(kind, spectrum="powerlaw:0")(cube[0]), POSITIONS)
        np.testing.assert_allclose(table["a"], 20, rtol=0.05)


def test_a_threshold_only_cuts_the_list():
    cube = scene(np.random.default_rng(0).uniform(15, 285, (20, 2)), 0.9, shape=(4, 300, 300))
    deep, shallow = (find(make("adaptive", threshold), cube) for threshold in (3, 5))
    assert 0 < len(shallow) < len(deep)
    np.testing.assert_allclose(xy(deep[deep["significance"] >= 5]), xy(shallow))


@pytest.mark.parametrize("kind", ["milc", "np-mmilc", "adaptive-bank", "combined"])
def test_one_search_gives_the_catalogue_and_the_maps(kind):
    finder, cube = make(kind), scene([[40.2, 50.1], [100.7, 90.4]])
    table, maps = finder.catalog_and_maps(cube)
    np.testing.assert_array_equal(table["significance"], finder(cube)["significance"])
    np.testing.assert_allclose(maps.amplitude, finder.filter(cube).amplitude, atol=1e-9)
    assert np.median(maps.error / finder.filter(cube).error) == pytest.approx(1, abs=0.03)
    empty = finder.catalog(scene([]))
    assert (len(empty), empty.colnames) == (0, table.colnames)
