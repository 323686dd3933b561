"""What the pipeline does with one block: the same search for every finder, ending in rows or in maps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ..estimation.false_alarms import expected_false
from ..estimation.maps import Maps, adaptive_maps, paper_maps
from ..filtering.constraints import make_basis
from ..filtering.coverage import band_sets, find_valid
from ..filtering.design import FilterSet
from ..filtering.lattice import Lattice, spacing
from ..filtering.matching import matching_kernel, noise_gain, smooth_band
from ..filtering.residual import Residual, margin
from ..physics.geometry import to_lonlat, to_pixels
from ..pieces import Box, Spread, widened
from ..sources.flags import SourceFlags
from ..sources.rows import Noise, blank_rows, detected_rows, error_maps, forced_rows
from ..sources.search import SourceSearch
from ..tiling import Arrays, Block
from .plan import Plan

_HALO = 19  # cells: the reach of the longest smoothing, and a little more


def halo(filters: FilterSet) -> int:
    """Return how many pixels around a place bear on its result."""
    return _HALO * int(np.prod(spacing(filters.least_sigma, filters.sigma))) + filters.reach


def bytes_per_pixel(plan: Plan, filters: FilterSet, maps: bool) -> float:
    """Estimate the memory that a block needs."""
    stride, per_cell = spacing(filters.least_sigma, filters.sigma)
    bands, channels, spectra = len(plan.beams), len(plan.beams) * filters.n_scales, max(len(plan.names), 1)
    pixels = 8 + 14 * bands + (8 * bands + 24 if len(set(plan.beams)) > 1 else 0)
    if maps:
        pixels += 36 + 24 * bands  # its own, and half as much again for the copy of its core
    return pixels + 8 * (channels + 4 * spectra + 14) / stride**2 + 24 * channels**2 / (stride * per_cell) ** 2


@dataclass
class _Part:
    """The piece of a block that one set of bands serves."""

    residual: Residual
    bands: np.ndarray
    box: Box  #: within the block
    offset: np.ndarray  #: from the residual's (x, y) to the image's
    served: np.ndarray | None
    block: Block

    def owns(self, xy: np.ndarray) -> np.ndarray:
        """Say which image positions this part answers for."""
        owned = self.block.owns(xy)
        if self.served is None:
            return owned
        at = np.floor(xy[:, ::-1] + 0.5) - [part.start for part in self.block.box]
        return owned & self.served[*np.clip(at, 0, np.subtract(self.served.shape, 1)).astype(int).T]


def _parts(plan: Plan, block: Block, arrays: Arrays, spread: Spread, scatter: bool = True) -> Iterator[_Part]:
    data, mask, errors = arrays
    if plan.healpix_pixel is not None:
        restore = plan.dilution[:, None, None]
        data, errors = data * restore, None if errors is None else errors * restore
    single = data.dtype.kind == "f" and data.dtype.itemsize <= 4
    bands = np.ascontiguousarray(data, np.float32 if single else float).view()
    bands.flags.writeable = False
    valid = find_valid(bands, mask, errors, spread)
    psfs = plan.psfs(block.jacobian)
    filters = plan.filters(psfs)
    kernels = [matching_kernel(*both) for both in zip(plan.native_psfs(block.jacobian), psfs, strict=True)]
    if any(image is not None for image in kernels):
        bands, errors = _match(bands, valid, errors, kernels, filters, spread)

    for used, served in band_sets(bands, valid, filters.sigma, plan.feasible):
        own = plan.filters(tuple(psfs[band] for band in used))
        box = slice(0, bands.shape[1]), slice(0, bands.shape[2])
        if served is not None:
            core = tuple(slice(c.start - b.start, c.stop - b.start) for c, b in zip(block.core, block.box, strict=True))
            if not served[core].any():
                continue
            box = widened(ndimage.find_objects(served.view(np.int8))[0], halo(own), box)
        y, x = (slice(p.start + b.start, p.stop + b.start) for p, b in zip(box, block.box, strict=True))
        stride, per_cell = spacing(own.least_sigma, own.sigma)
        lattice = Lattice.anchored(stride, per_cell, (y, x), block.image, margin(own, stride * per_cell))
        basis = make_basis(None if plan.spectra is None else plan.spectra[:, used], plan.nulls[:, used])
        common = valid[used[0]][box] if served is None else valid[:, *box][used].all(axis=0)
        pixels = bands if served is None and len(used) == len(bands) else np.ascontiguousarray(bands[:, *box][used])
        sigma = None if errors is None else [errors[b] if errors[b].size == 1 else errors[b][box] for b in used]
        residual = Residual(pixels, np.ascontiguousarray(common), sigma, own, basis, lattice, spread, scatter)
        if residual.usable.any():
            yield _Part(residual, used, box, np.array([x.start, y.start]) - residual.margin, served, block)


def _match(
    bands: np.ndarray,
    valid: np.ndarray,
    errors: np.ndarray | None,
    kernels: list[np.ndarray | None],
    filters: FilterSet,
    spread: Spread,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Smooth bands to the common beam, keeping point sources' peaks. ``valid`` shrinks in place."""
    matched, gains = np.array(bands), np.ones((len(bands), 1, 1), np.float32)

    def match(band: int) -> None:
        if (image := kernels[band]) is not None:
            matched[band], valid[band] = smooth_band(bands[band], valid[band], image)
            gains[band] = noise_gain(image, filters.scales[0][0].image)

    spread(match, range(len(bands)))
    return matched, None if errors is None else errors * gains


def _widen(plan: Plan, part: _Part, rows: np.ndarray) -> np.ndarray:
    """Put a part's rows in the image's pixels and the cube's bands."""
    wide, block, bands = blank_rows(len(rows), len(plan.beams)), part.block, part.bands
    for name in rows.dtype.names or ():
        per_band = 0 if name in ("xy", "xy_error", "lonlat") else rows[name].ndim - 1
        index: Any = (slice(None), *np.ix_(*[bands] * per_band))
        wide[name][index] = rows[name]
    wide["xy"] += part.offset
    wide["jansky"] = plan.jansky(block.jacobian)
    wide["flags"] |= SourceFlags.MISSING_BAND * (len(bands) < len(plan.beams))
    if block.wcs is not None and block.jacobian is not None:
        wide["lonlat"] = to_lonlat(block.wcs, wide["xy"])
        wide["sky_error"] = np.sqrt(wide["xy_error"] ** 2 @ np.sum(block.jacobian**2, axis=0) / 2)
    return wide


class Found(NamedTuple):
    """What one set of bands finds in a block."""

    rows: np.ndarray  #: also those just outside what it owns
    owned: np.ndarray
    expected_false: float
    contradiction: float  #: the measured noise over the stated, if it is stated


def _contradiction(search: SourceSearch, noise: Noise) -> float:
    if noise.model != "white":
        return np.nan
    return float(np.median((search.detection.error[0] / search.detection.stated_error(0))[search.residual.usable]))


def detect(plan: Plan, noise: Noise, threshold: float, block: Block, arrays: Arrays, spread: Spread) -> list[Found]:
    """Find a block's sources."""
    results = []
    for part in _parts(plan, block, arrays, spread):
        search, lattice = SourceSearch(part.residual), part.residual.lattice
        rows = _widen(plan, part, detected_rows(search, noise, threshold))
        steps = search.sigma * np.array([[0, 0], [1, 1], [1, -1], [-1, 1], [-1, -1]])
        owned = np.array([part.owns(rows["xy"] + step) for step in steps])
        centres = lattice.to_pixels(np.indices(lattice.cells).reshape(2, -1) * lattice.per_cell + lattice.per_cell // 2)
        false = expected_false(
            part.residual, search.detection, threshold, part.owns(centres + part.offset).reshape(lattice.cells)
        )
        near = owned.any(axis=0)
        results.append(Found(rows[near], owned[0][near], false, _contradiction(search, noise)))
    return results


def positions_in(block: Block, positions: np.ndarray, on_sky: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return which positions a block owns, and their pixels."""
    xy = to_pixels(block.wcs, positions) if on_sky and block.wcs is not None else positions
    index = np.flatnonzero(np.all((xy >= -0.5) & (xy < np.subtract(block.image[::-1], 0.5)), axis=1))
    index = index[block.owns(xy[index])]
    return index, xy[index]


def measure(
    plan: Plan, noise: Noise, positions: np.ndarray, on_sky: bool, block: Block, arrays: Arrays, spread: Spread
) -> list[Found]:
    """Measure at the positions that a block owns. Each row's ``index`` says which it is."""
    index, xy = positions_in(block, positions, on_sky)
    results = []
    for part in _parts(plan, block, arrays, spread):
        if (here := part.owns(xy)).any():
            search = SourceSearch(part.residual)
            rows = forced_rows(search, noise, xy[here] - part.offset)
            rows["index"] = index[here]
            rows = _widen(plan, part, rows[rows["n_bands"] > 0])
            results.append(Found(rows, np.ones(len(rows), bool), 0.0, _contradiction(search, noise)))
    return results


def make_maps(plan: Plan, noise: Noise, block: Block, arrays: Arrays, spread: Spread) -> tuple[Maps, list[float]]:
    """Return the maps of a block's core, and how far the data contradict their stated noise."""
    maps, contradictions = None, []
    # The paper's maps have weights of their own, and need the search only to clear the noise of sources.
    for part in _parts(plan, block, arrays, spread, scatter=False):
        search = SourceSearch(part.residual, noise_only=part.residual.filters.windowed)
        residual, sources = part.residual, search.sources
        residual.subtract(sources["taken_xy"], -sources["taken"], filtered=False)
        if residual.filters.windowed:
            own = paper_maps(residual, search.detection, residual.noise_share(sources["xy"]), *noise)
        else:
            own = adaptive_maps(residual, search.detection, error_maps(search, noise))
        contradictions.append(_contradiction(search, noise))
        if part.served is None and len(part.bands) == len(plan.beams):
            maps = own
            continue
        maps = maps or Maps.blank(len(plan.beams), arrays[0].shape[1:])
        where = True if part.served is None else part.served[part.box]
        np.copyto(maps.weights[:, *part.box], 0 * own.amplitude, where=where)
        for whole, piece in zip(maps, own, strict=True):
            for band, plane in zip(part.bands, piece, strict=True) if piece.ndim == 3 else [(..., piece)]:
                np.copyto(whole[band][part.box], plane, where=where)
    core = [slice(c.start - b.start, c.stop - b.start) for c, b in zip(block.core, block.box, strict=True)]
    maps = maps or Maps.blank(len(plan.beams), arrays[0].shape[1:])
    # A view would keep the halo in memory while the next block is at work.
    return Maps(*(np.ascontiguousarray(array[..., core[0], core[1]]) for array in maps)), contradictions


def amplitude_sums(plan: Plan, block: Block, arrays: Arrays, spread: Spread) -> np.ndarray:
    """Return the count, sum and sum of squares of each spectrum's amplitude map, for the paper's σ_map."""
    sums = []
    for index in range(max(len(plan.names), 1)):
        one = plan if plan.spectra is None else replace(plan, spectra=plan.spectra[index : index + 1])
        amplitude = make_maps(one, Noise("local"), block, arrays, spread)[0].amplitude
        values = amplitude[np.isfinite(amplitude)]
        sums.append([len(values), values.sum(), np.sum(values**2)])
    return np.array(sums)
