"""What the pipeline does with one block: the same search for every finder, ending in rows or in maps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..catalog.flags import SourceFlags
from ..catalog.records import blank_rows, in_all_bands
from ..estimation.false_alarms import expected_false
from ..estimation.maps import Maps, adaptive_maps, paper_maps
from ..filtering.profiles import Shape
from ..filtering.resolved import peak_share
from ..physics.ellipses import shape_transform
from ..physics.geometry import to_lonlat
from ..pieces import Spread, shape_of
from ..sources.deblending import deblend
from ..sources.listing import detected_rows, forced_rows
from ..sources.rows import Noise, error_maps
from ..sources.search import SourceSearch
from ..tiling.blocks import Arrays, SkyBlock
from .areas import CoveredArea, PreparedBlock
from .resolve import FilterSetup

_STRIP = 0.05  # of a block's pixels: a few pieces this small add little to its memory


def _widen(setup: FilterSetup, area: CoveredArea, rows: np.ndarray) -> np.ndarray:
    """Put an area's rows in the image's pixels, on the sky, and in the cube's bands and own beams."""
    block, wide = area.block, in_all_bands(rows, area.piece.bands, len(setup.beams))
    wide["xy"] += area.offset
    wide["jansky"] = setup.jansky(block.jacobian)
    wide["flags"] |= SourceFlags.MISSING_BAND * (len(area.piece.bands) < len(setup.beams))
    # A resolved source peaks higher in a band's own beam than in the wider one to which the band was smoothed.
    native, shapes = setup.native_psfs(block.jacobian), np.nan_to_num(wide["shape"])
    for band, used in zip(area.piece.bands, area.residual.band_psfs, strict=True):
        if native[band] != used:
            ratio = peak_share(native[band], shapes) / peak_share(used, shapes)
            wide["amplitude"][:, band] *= ratio
            wide["amplitude_error"][:, band] *= ratio
    if block.wcs is not None and block.jacobian is not None:
        wide["lonlat"] = to_lonlat(block.wcs, wide["xy"])
        wide["sky_error"] = np.sqrt(wide["xy_error"] ** 2 @ np.sum(block.jacobian**2, axis=0) / 2)
        to_sky = shape_transform(block.local_jacobians(wide["xy"]))
        wide["shape"] = np.einsum("nij,nj->ni", to_sky, wide["shape"])
        wide["shape_covariance"] = to_sky @ wide["shape_covariance"] @ to_sky.swapaxes(1, 2)
    return wide


class Found(NamedTuple):
    """What one set of bands finds in a block."""

    rows: np.ndarray  #: also those just outside what it owns
    owned: np.ndarray
    expected_false: float
    contradiction: float  #: the measured noise over the stated, if it is stated


def _searched(area: CoveredArea, noise: Noise, noise_only: bool = False) -> SourceSearch:
    """Search an area. The paper's filter is left as it is, and so is any whose errors are not measured."""
    search = SourceSearch(area.residual, noise_only)
    if noise.model == "local" and not area.residual.filters.windowed:
        search.detection.refine()
    return search


def _contradiction(search: SourceSearch, noise: Noise) -> float:
    if noise.model != "white":
        return np.nan
    measured, stated = (
        one.one(0).whole()[0] for one in (search.detection.error, search.detection.stated_error())
    )
    return float(np.median((measured / stated)[search.residual.usable]))


def _found(
    setup: FilterSetup, noise: Noise, threshold: float, area: CoveredArea, search: SourceSearch
) -> Found:
    """List what a search found in an area, and just outside it."""
    residual, lattice = area.residual, area.residual.lattice
    rows = _widen(setup, area, detected_rows(search, noise, threshold))
    steps = search.sigma * np.array([[0, 0], [1, 1], [1, -1], [-1, 1], [-1, -1]])
    owned = area.owns((rows["xy"] + steps[:, None]).reshape(-1, 2)).reshape(len(steps), len(rows))
    near = owned.any(axis=0)
    middles = np.indices(lattice.cells).reshape(2, -1) * lattice.per_cell + lattice.per_cell // 2
    own_cells = area.owns(lattice.to_pixels(middles) + area.offset).reshape(lattice.cells)
    false = expected_false(residual, search.detection, threshold, own_cells)
    return Found(rows[near], owned[0][near], false, _contradiction(search, noise))


def detect(
    setup: FilterSetup,
    noise: Noise,
    threshold: float,
    block: SkyBlock,
    arrays: Arrays,
    spread: Spread,
) -> list[Found]:
    """Find a block's sources."""
    prepared = PreparedBlock(setup, block, arrays, spread)
    pieces, found = prepared.pieces, dict[int, Found]()

    def search(indices: list[int]) -> None:
        for index in indices:
            if (area := prepared.area(pieces[index])) is not None:
                found[index] = _found(setup, noise, threshold, area, _searched(area, noise))

    # Large pieces take turns, to save memory. A strip has too little work to share out, so it gets a thread of its own.
    is_strip = [
        np.prod(shape_of(piece.box)) < _STRIP * np.prod(shape_of(block.box)) for piece in pieces
    ]
    large = [index for index, small in enumerate(is_strip) if not small]
    spread(search, [large, *([index] for index, small in enumerate(is_strip) if small)])
    return [found[index] for index in sorted(found)]


def measure(
    setup: FilterSetup,
    noise: Noise,
    positions: np.ndarray,
    together: bool,
    block: SkyBlock,
    arrays: Arrays,
    spread: Spread,
) -> list[Found]:
    """Measure at the positions that a block owns. Each row's ``index`` says which it is."""
    index, xy = block.locate(positions)
    results = []
    for area in PreparedBlock(setup, block, arrays, spread).areas():
        if (here := area.serves(xy)).any():
            search = _searched(area, noise)
            rows = forced_rows(search, noise, xy[here] - area.offset)
            if together:
                rows = _deblended(setup, area, search, rows, positions, index[here])
            rows["index"] = index[here]
            rows = _widen(setup, area, rows[rows["n_bands"] > 0])
            results.append(
                Found(rows, np.ones(len(rows), bool), 0.0, _contradiction(search, noise))
            )
    return results


def _deblended(
    setup: FilterSetup,
    area: CoveredArea,
    search: SourceSearch,
    rows: np.ndarray,
    positions: np.ndarray,
    own: np.ndarray,
) -> np.ndarray:
    """Refit an area's rows, those of ``positions[own]``, with every other position on its pixels."""
    others = area.block.pixels_of(np.delete(positions, own, axis=0)) - area.offset
    beyond = 3 * search.sigma  # a source this far off the pixels still lights them
    low, size = search.residual.margin - beyond, np.array(search.residual.shape[::-1]) + 2 * beyond
    others = others[np.all((others > low) & (others < low + size), axis=1)]
    psfs: list[Shape] = [setup.native_psfs(area.block.jacobian)[band] for band in area.piece.bands]
    images = area.images[:, *area.piece.box][area.piece.bands]
    return deblend(search, rows, np.r_[rows["xy"], others], images, psfs)


def make_maps(
    setup: FilterSetup,
    noise: Noise,
    threshold: float | None,
    block: SkyBlock,
    arrays: Arrays,
    spread: Spread,
) -> tuple[Maps, list[Found]]:
    """Return the maps of a block's core and, given a threshold, the sources that the same search finds."""
    n_bands, maps, found = len(setup.beams), None, []
    # The paper's maps have weights of their own, so without a catalogue they need only the noise cleared of sources.
    noise_only = threshold is None and setup.degree is not None
    for area in PreparedBlock(setup, block, arrays, spread).areas(scatter=not noise_only):
        search = _searched(area, noise, noise_only)
        if threshold is None:
            found.append(
                Found(blank_rows(0, n_bands), np.zeros(0, bool), 0.0, _contradiction(search, noise))
            )
        else:
            found.append(_found(setup, noise, threshold, area, search))
        own = _maps_of(search, noise)
        if area.piece.served is None and len(area.piece.bands) == n_bands:
            maps = own
        else:
            maps = maps or Maps.blank(n_bands, arrays[0].shape[1:])
            _insert(own, area, maps)
    maps = maps or Maps.blank(n_bands, arrays[0].shape[1:])
    # A view would keep the halo in memory while the next block is at work.
    return Maps(*(np.ascontiguousarray(array[..., *block.inner]) for array in maps)), found


def _maps_of(search: SourceSearch, noise: Noise) -> Maps:
    """Put a search's sources back, and filter every pixel with its weights and noise."""
    residual, misfit = (
        search.residual,
        search.misfit.factor_map() if noise.model == "local" else None,
    )
    residual.set_misfit(misfit)
    search.put_back()
    if residual.filters.windowed:
        return paper_maps(
            residual, search.detection, residual.noise_share(search.outlines.xy)[0], *noise
        )
    errors = search.detection.refined(error_maps(search, noise)).whole()
    return adaptive_maps(residual, search.detection, errors if misfit is None else errors * misfit)


def _insert(own: Maps, area: CoveredArea, maps: Maps) -> None:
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


def amplitude_sums(
    setup: FilterSetup, block: SkyBlock, arrays: Arrays, spread: Spread
) -> np.ndarray:
    """Return the count, sum and sum of squares of each spectrum's amplitude map, for the paper's σ_map."""
    sums = []
    for index in range(max(len(setup.names), 1)):
        one = (
            setup
            if setup.spectra is None
            else replace(setup, spectra=setup.spectra[index : index + 1])
        )
        amplitude = make_maps(one, Noise("local"), None, block, arrays, spread)[0].amplitude
        values = amplitude[np.isfinite(amplitude)]
        sums.append([len(values), values.sum(), np.sum(values**2)])
    return np.array(sums)
