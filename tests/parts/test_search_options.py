"""That a search's views agree, that its options do what they say, and that components add up."""

from contextlib import nullcontext

import numpy as np
import pytest
from helpers import exactly, matched, noise, spots, xy

import astro_ilcdetect as ilc

SIGMA = 1.7
FWHM = SIGMA * np.sqrt(8 * np.log(2))
SPECTRUM = np.array([1.0, 0.6])
SHAPE = 160, 160
POSITIONS = np.array([[40.3, 41.6], [115.7, 44.2], [45.1, 118.4], [116.5, 115.8]])


def source(position, total, size=0.0, shape=SHAPE):
    """Return a round Gaussian whose own FWHM is ``size`` beams, as the beam shows it."""
    return total / (1 + size**2) * spots(shape, position, SIGMA * np.hypot(1, size))


def bands(image, seed):
    return np.multiply.outer(SPECTRUM, image) + noise(seed, (2, *image.shape))


def finder(**options):
    return ilc.AdaptiveILCFinder(5, FWHM, spectrum=SPECTRUM, **options)


def has(rows, flag):
    return (np.asarray(rows["flags"]) & flag > 0).tolist()


TOTALS = np.array([30.0, 8.0, 100.0, 200.0])
SIZES = np.array([0.0, 0.0, 1.0, 3.0])
MIXED = sum(map(source, POSITIONS, TOTALS, SIZES))


@pytest.mark.parametrize("seed", range(3))
def test_catalog_measure_and_residual_agree(seed):
    maps = bands(MIXED + source(POSITIONS[0] + [7, 2], 20), seed)
    table = finder().catalog(maps)
    exactly(table, [*POSITIONS, POSITIONS[0] + [7, 2]], within=1)
    for deblend in False, True:
        measured = finder().measure(maps, table, deblend=deblend)
        for name in "a", "band_amplitude", "band_total_amplitude":
            assert np.abs((measured[name] - table[name]) / table[f"{name}_err"]).max() < 0.5, name

    left = finder().residual(maps, table)
    assert len(finder().catalog(left)) == 0
    assert np.abs(finder().measure(left, xy(table))["significance"]).max() < 2
    assert np.abs(left.data - noise(seed, maps.shape)).max() < 2


@pytest.mark.parametrize("unit", [1e-20, 1e20])
@pytest.mark.parametrize("kind", [ilc.AdaptiveILCFinder, ilc.MILCFinder])
def test_the_catalogue_does_not_depend_on_the_unit(kind, unit):
    maps, search = bands(MIXED, 0), kind(5, FWHM, spectrum=SPECTRUM)
    table = search.catalog(maps)
    scaled = exactly(search.catalog(unit * maps), xy(table), within=0.01)
    np.testing.assert_allclose(scaled["significance"], table["significance"], rtol=1e-3)
    for name in "a", "band_total_amplitude", "band_total_amplitude_err":
        np.testing.assert_allclose(scaled[name] / unit, table[name], rtol=1e-3)


def test_by_default_the_evidence_decides_on_a_size():
    rows = exactly(finder().catalog(bands(MIXED, 3)), POSITIONS, within=1)
    assert has(rows, ilc.SourceFlags.EXTENDED) == (SIZES > 0).tolist()
    np.testing.assert_allclose(rows["size_major"] / FWHM, SIZES, rtol=0.1)
    np.testing.assert_allclose(rows["band_total_amplitude"][:, 0], TOTALS, rtol=0.12)


def test_sizes_point_fits_no_size():
    table = finder(sizes="point").catalog(bands(MIXED, 3))
    np.testing.assert_allclose(matched(table, POSITIONS[:2], 1)["a"], TOTALS[:2], rtol=0.1)
    assert not table["size_major"].any()
    assert not any(has(table, ilc.SourceFlags.EXTENDED))
    np.testing.assert_allclose(table["band_total_amplitude"], table["band_amplitude"])


def test_sizes_free_fits_a_size_that_the_evidence_would_not():
    maps = bands(sum(source(position, 8, 0.3) for position in POSITIONS), 4)
    usual = exactly(finder().catalog(maps), POSITIONS, within=1)
    free = exactly(finder(sizes="free").catalog(maps), POSITIONS, within=1)
    assert not usual["size_major"].any()
    assert free["size_major"].all()
    errors = free["band_total_amplitude_err"][:, 0]
    assert np.all(np.abs(free["band_total_amplitude"][:, 0] - 8) < 3 * errors)


def test_no_component_exceeds_max_size_and_one_that_reaches_it_is_flagged():
    maps = bands(source(POSITIONS[0], 60, 1) + source(POSITIONS[3], 40, 3), 5)
    table = finder(max_size=2).catalog(maps)
    assert table["size_major"].max() == pytest.approx(2 * FWHM)
    rows = matched(table, POSITIONS[[0, 3]], 2 * FWHM)
    assert has(rows, ilc.SourceFlags.AT_MAX_SIZE) == [False, True]
    assert not any(has(finder().catalog(maps), ilc.SourceFlags.AT_MAX_SIZE))


@pytest.mark.parametrize(
    ("sign", "listed"), [("positive", [0, 1, 2]), ("negative", [3]), ("both", [0, 1, 2, 3])]
)
def test_sign_chooses_what_is_listed(sign, listed):
    peaks = np.array([20.0, 10.0, 15.0, -20.0])
    maps = bands(sum(map(source, POSITIONS, peaks)), 6)
    is_warned = sign == "positive"
    with pytest.warns(ilc.ILCDetectWarning, match="sign='both'") if is_warned else nullcontext():
        rows = exactly(finder(sign=sign).catalog(maps), POSITIONS[listed])
    np.testing.assert_allclose(rows["a"], peaks[listed], rtol=0.1)
    assert has(rows, ilc.SourceFlags.NEGATIVE) == (peaks[listed] < 0).tolist()


#: Each component's offset along the source's axis and its own FWHM, in beams, and its total.
STRUCTURES = {
    "double": [(-0.8, 0.8, 60.0), (0.8, 0.8, 40.0)],
    "triple": [(-1.6, 1.2, 80.0), (0.0, 0.0, 30.0), (1.6, 1.2, 60.0)],
    "core in a halo": [(0.0, 0.0, 30.0), (0.2, 3.0, 150.0)],
}


def summed_fluxes(structure, seed, side=4, gap=70):
    """Search a grid of such sources. Returns the truth, and each one's summed row."""
    rng = np.random.default_rng(seed)
    shape = side * gap, side * gap
    centres = gap * (np.indices((side, side)).reshape(2, -1).T + 0.5)
    centres += rng.uniform(-5, 5, centres.shape)
    image = np.zeros(shape)
    for centre, angle in zip(centres, rng.uniform(0, 2 * np.pi, len(centres)), strict=True):
        along = FWHM * np.array([np.cos(angle), np.sin(angle)])
        for offset, size, total in STRUCTURES[structure]:
            image += source(centre + offset * along, total, size, shape)
    sources = ilc.sum_components(finder().catalog(bands(image, seed)))
    return sum(total for *_, total in STRUCTURES[structure]), matched(sources, centres, 2 * FWHM)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_components_add_up_to_their_source(structure):
    truth, rows = summed_fluxes(structure, 0)
    totals = rows["band_total_amplitude"]
    np.testing.assert_allclose(totals / SPECTRUM, truth, rtol=0.1)
    pulls = (totals - truth * SPECTRUM) / rows["band_total_amplitude_err"]
    assert np.mean(np.abs(pulls) < 2) >= 0.87
    assert pulls.std() > 0.5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("count", "spacing", "size"), [(5, 1.9, 1.2), (5, 1.4, 0.5), (4, 1.4, 0)])
def test_each_clear_peak_in_a_line_has_its_own_row(count, spacing, size, seed):
    steps = spacing * FWHM * (np.arange(count) - (count - 1) / 2)
    cores = np.array([80.3, 79.6]) + np.outer(steps, [np.cos(seed), np.sin(seed)])
    total = 100 * (1 + size**2)
    image = sum(source(core, total, size) for core in cores)
    rows = matched(finder().catalog(bands(image, seed)), cores, FWHM / 4)
    np.testing.assert_allclose(rows["band_total_amplitude"][:, 0], total, rtol=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_faint_point_is_found_beside_a_deep_dip_of_another_spectrum(seed):
    dips = POSITIONS + np.array([2 * FWHM, 0])
    cube = bands(sum(source(place, 3.0) for place in POSITIONS), seed)
    cube += np.multiply.outer([-15.0, 25.0], sum(source(place, 1.0, 1.0) for place in dips)) * 2
    assert len(matched(finder().catalog(cube), POSITIONS, FWHM / 2)) == len(POSITIONS)
