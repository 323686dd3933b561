"""The pipeline's work on one block: the same search for every finder, giving rows or maps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..catalog.flags import SourceFlags
from ..catalog.records import blank_rows, in_all_bands
from ..detect.maps import Maps
from ..physics.ellipses import shape_transform
from ..physics.geometry import to_lonlat
from ..pieces import Spread
from ..tiling.blocks import Arrays, SkyBlock
from .areas import Area, areas_of
from .deblending import deblended
from .estimators import ErrorModel
from .findings import Findings
from .paper_filter import literal_maps
from .resolve import FilterSetup

_AREA_SAMPLES = 10_000  # pixels that are asked whether they are an area's own, to measure it


class Found(NamedTuple):
    """What one set of bands finds in a block."""

    rows: np.ndarray  #: also those just outside what it owns
    owned: np.ndarray
    expected_false: float
    contradiction: float  #: the measured noise over the stated, if it is stated


class Targets(NamedTuple):
    """Places to measure."""

    positions: np.ndarray  #: pixels; for tiles of the sphere, longitudes and latitudes
    shapes: np.ndarray  #: (n, 3), or NaN where none is given
    shapes_on_sky: bool
    together: bool  #: whether they are to be deblended


def detect(
    setup: FilterSetup,
    errors: ErrorModel,
    threshold: float,
    block: SkyBlock,
    arrays: Arrays,
    spread: Spread,
) -> list[Found]:
    """Find a block's sources."""
    areas = areas_of(setup, block, arrays, spread)
    return [_found(Findings(area, errors), errors, threshold) for area in areas]


def measure(
    setup: FilterSetup,
    errors: ErrorModel,
    targets: Targets,
    block: SkyBlock,
    arrays: Arrays,
    spread: Spread,
) -> list[Found]:
    """Measure at the positions that a block owns. Each row's ``index`` says which it is."""
    index, xy = block.locate(targets.positions)
    results = []
    for area in areas_of(setup, block, arrays, spread):
        is_here = area.piece_serves(xy)
        if not is_here.any():
            continue
        findings = Findings(area, errors)
        shapes = _shapes_in_pixels(area, targets, index[is_here], xy[is_here])
        rows = findings.measurements(xy[is_here] - area.offset, shapes)
        if targets.together:
            others = np.delete(targets.positions, index[is_here], axis=0)
            rows = deblended(findings, rows, shapes, area.block.pixels_of(others) - area.offset)
        rows["index"] = index[is_here]
        rows = _in_cube(area, rows[rows["n_bands"] > 0])
        results.append(Found(rows, np.ones(len(rows), bool), 0.0, _contradiction(findings, errors)))
    return results


def make_maps(
    setup: FilterSetup,
    errors: ErrorModel,
    threshold: float | None,
    block: SkyBlock,
    arrays: Arrays,
    spread: Spread,
) -> tuple[Maps, list[Found]]:
    """Return the maps of a block's core and, given a threshold, the same search's sources."""
    maps = Maps.blank(len(setup.beams), arrays[0].shape[1:])
    found = []
    for area in areas_of(setup, block, arrays, spread):
        findings = Findings(area, errors)
        if threshold is None:
            nothing = blank_rows(0, len(setup.beams))
            found.append(Found(nothing, np.zeros(0, bool), 0.0, _contradiction(findings, errors)))
        else:
            found.append(_found(findings, errors, threshold))
        _insert(findings.estimator.maps(), area, maps)
    # A view would keep the halo in memory while the next block is at work.
    return Maps(*(np.ascontiguousarray(array[..., *block.inner]) for array in maps)), found


def amplitude_sums(
    setup: FilterSetup, block: SkyBlock, arrays: Arrays, spread: Spread
) -> np.ndarray:
    """Return the count, sum and sum of squares of each spectrum's amplitude map, for σ_map."""
    sums = []
    for index in range(max(len(setup.names), 1)):
        one = (
            setup
            if setup.spectra is None
            else replace(setup, spectra=setup.spectra[index : index + 1])
        )
        maps = Maps.blank(len(setup.beams), arrays[0].shape[1:])
        for area in areas_of(one, block, arrays, spread):
            if setup.is_paper:
                _insert(literal_maps(area)[0], area, maps)
            else:
                _insert(Findings(area, ErrorModel("local")).estimator.maps(), area, maps)
        amplitude = maps.amplitude[block.inner]
        values = amplitude[np.isfinite(amplitude)]
        sums.append([len(values), values.sum(), np.sum(values**2)])
    return np.array(sums)


def _found(findings: Findings, errors: ErrorModel, threshold: float) -> Found:
    """List what a search found in an area, and just outside it."""
    area = findings.area
    rows = findings.detections(threshold)
    rows = _in_cube(area, rows[np.abs(rows["significance"]) >= threshold])
    sigma = area.setup.sigma(area.block.jacobian)
    steps = sigma * np.array([[0, 0], [1, 1], [1, -1], [-1, 1], [-1, -1]])
    owned = area.owns((rows["xy"] + steps[:, None]).reshape(-1, 2)).reshape(len(steps), len(rows))
    is_near = owned.any(axis=0)
    expected_false = findings.estimator.false_alarms.expected(threshold, _own_pixels(area))
    expected_false *= 2 if area.setup.lists_both_signs else 1
    return Found(rows[is_near], owned[0][is_near], expected_false, _contradiction(findings, errors))


def _own_pixels(area: Area) -> float:
    """Return how many valid pixels an area answers for."""
    valid = area.smoothed.valid
    step = int(np.sqrt(valid.size / _AREA_SAMPLES)) + 1
    samples = np.argwhere(valid[step // 2 :: step, step // 2 :: step]) * step + step // 2
    if not len(samples):
        return 0.0
    return np.count_nonzero(valid) * float(area.owns(samples[:, ::-1] + area.offset).mean())


def _contradiction(findings: Findings, errors: ErrorModel) -> float:
    return findings.estimator.contradiction() if errors.name == "white" else np.nan


def _shapes_in_pixels(
    area: Area, targets: Targets, index: np.ndarray, xy: np.ndarray
) -> np.ndarray:
    shapes = targets.shapes[index]
    if not targets.shapes_on_sky or area.block.jacobian is None:
        return shapes
    to_pixels = shape_transform(np.linalg.inv(area.block.local_jacobians(xy)))
    return np.einsum("nij,nj->ni", to_pixels, shapes)


def _in_cube(area: Area, rows: np.ndarray) -> np.ndarray:
    """Put an area's rows in the image's pixels, on the sky, and in all the cube's bands."""
    setup, block = area.setup, area.block
    rows = in_all_bands(rows, area.piece.bands, len(setup.beams))
    rows["xy"] += area.offset
    rows["flags"] |= SourceFlags.MISSING_BAND * (len(area.piece.bands) < len(setup.beams))
    rows["jansky"] = setup.jansky(block.jacobian)
    if block.wcs is not None and block.jacobian is not None:
        rows["lonlat"] = to_lonlat(block.wcs, rows["xy"])
        rows["jansky"] *= setup.local_jansky_factors(rows["lonlat"])
        jacobians = block.local_jacobians(rows["xy"])
        sky_variances = np.sum((jacobians * rows["xy_error"][:, None]) ** 2, axis=2)
        rows["sky_error"] = np.sqrt(sky_variances.mean(axis=1))
        to_sky = shape_transform(jacobians)
        rows["shape"] = np.einsum("nij,nj->ni", to_sky, rows["shape"])
        rows["shape_covariance"] = to_sky @ rows["shape_covariance"] @ to_sky.swapaxes(1, 2)
    return rows


def _insert(own: Maps, area: Area, maps: Maps) -> None:
    """Copy an area's maps into the block's. The bands that it lacks have no weight there."""
    bands, box, served = area.piece
    where = True if served is None else served
    np.copyto(maps.weights[:, *box], 0 * own.amplitude, where=where)
    for whole, part in zip(maps, own, strict=True):
        if part.ndim == 2:
            np.copyto(whole[box], part, where=where)
            continue
        for band, plane in zip(bands, part, strict=True):
            np.copyto(whole[band][box], plane, where=where)
