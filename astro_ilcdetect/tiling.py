"""The one engine: cuts the sky into blocks with halos, and runs a task on each, on threads or a dask cluster."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import astropy.units as u
import numpy as np
from astropy.wcs import WCS
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from .compiled.channels import SENTINEL
from .cube import BandCube, HealpixCube, is_dask, is_lazy
from .physics.geometry import central_jacobian, jacobians, sample_jacobians, to_lonlat, to_vectors
from .pieces import Box, Spread, spans, widened

#: Working memory for one block, in bytes, when the data are on disk and when they are in memory.
LAZY_BUDGET, EAGER_BUDGET = 700e6, 8e9
#: A block has one PSF, so it is split until its pixels' shape on the sky is even to this fraction.
_DISTORTION = 0.02
_PATIENCE = 30  # seconds for which a cluster may have no workers

Arrays = tuple[Any, Any, Any]  # data, mask, standard deviation


@dataclass(frozen=True)
class Block:
    """A piece of a flat image: the ``core`` that it answers for, within the ``box`` that it reads."""

    box: Box
    core: Box
    image: tuple[int, int]
    wcs: WCS | None  #: of the image
    jacobian: np.ndarray | None

    def owns(self, xy: np.ndarray) -> np.ndarray:
        """Say which positions in the image are this block's. Those off the image go to the nearest block."""
        x, y = np.clip(np.floor(xy + 0.5), 0, np.subtract(self.image[::-1], 1)).T
        return (self.core[0].start <= y) & (y < self.core[0].stop) & (self.core[1].start <= x) & (x < self.core[1].stop)

    def cut(self, arrays: Arrays) -> Arrays:
        """Select, without reading, what the block needs of a cube's arrays."""
        data, mask, sigma = (a if a is None or a.shape[-2:] != self.image else a[..., *self.box] for a in arrays)
        return data, mask, sigma

    def flatten(self, arrays: Arrays) -> Arrays:
        """Turn what was selected and read into images."""
        return arrays


@dataclass(frozen=True)
class SkyTile(Block):
    """A flat projection of a HEALPix map, which answers for the places nearer its centre than any other tile's."""

    grid: Any
    centres: np.ndarray
    index: int

    def owns(self, xy: np.ndarray) -> np.ndarray:
        """Say which positions in the tile are its own."""
        assert self.wcs is not None
        return np.argmax(to_vectors(to_lonlat(self.wcs, xy)) @ self.centres.T, axis=1) == self.index

    def cut(self, arrays: Arrays) -> Arrays:
        """Select the whole sky."""
        return arrays

    def flatten(self, arrays: Arrays) -> Arrays:
        """Interpolate the sky onto the tile. A pixel that needs a bad one is NaN."""
        assert self.wcs is not None
        data, mask, sigma = arrays
        lon, lat = to_lonlat(self.wcs, np.indices(self.image)[::-1].reshape(2, -1).T).T * u.deg
        pixels, weights = self.grid.bilinear_interpolation_weights(lon, lat)

        def resample(maps: np.ndarray, least: float) -> np.ndarray:
            values = [
                np.where((plane[pixels] > least) & (plane[pixels] < SENTINEL), plane[pixels], np.nan) for plane in maps
            ]
            return np.array([np.sum(v * weights, axis=0).reshape(self.image) for v in values])

        if mask is not None:
            mask = mask[..., pixels].any(axis=-2).reshape(*mask.shape[:-1], *self.image)
        if sigma is not None:
            # Four tile pixels share the noise of each HEALPix pixel.
            sigma = 2 * (sigma[..., None] if sigma.shape[1] == 1 else resample(sigma, 0))
        return resample(data, -SENTINEL), mask, sigma


def make_blocks(cube: BandCube, halo: int, bytes_per_pixel: float, beams_on_sky: bool) -> list[Block]:
    """Cut a cube into blocks. They depend on neither its chunks nor the workers."""
    if isinstance(cube, HealpixCube):
        return _sky_tiles(cube, halo)
    image = cube.data.shape[1:]
    budget = LAZY_BUDGET if is_lazy(cube.data) or active_client() else EAGER_BUDGET
    pixels = budget / bytes_per_pixel
    side = max(int(np.sqrt(pixels)) - 2 * halo, halo)

    def shifted(part: slice, by: int) -> slice:
        return slice(part.start + by, part.stop + by)

    blocks = []
    for zone in _zones(cube.wcs, cube._box, halo // 2) if cube.wcs is not None and beams_on_sky else [cube._box]:
        jacobian = central_jacobian(cube.wcs, zone)
        if jacobian is None and beams_on_sky:
            continue  # the corner of an all-sky projection
        # Zones are fixed by the WCS, so their results need not match those of one whole block.
        surroundings = widened(zone, halo // 3, cube._box)
        whole = np.prod([part.stop - part.start for part in surroundings]) <= pixels
        ys, xs = ([p] if whole else [shifted(s, p.start) for s in spans(p.stop - p.start, side)] for p in zone)
        for core in ((y, x) for y in ys for x in xs):
            blocks.append(Block(widened(core, halo, surroundings), core, image, cube.wcs, jacobian))
    return blocks


def _zones(wcs: WCS, box: Box, least: int) -> list[Box]:
    """Split a box where the projection changes a beam's shape in pixels."""
    found, centre = sample_jacobians(wcs, box), central_jacobian(wcs, box)
    if centre is None:
        return [box]
    # The change of the metric ignores rotation, which matters only as a field nears a pole.
    stretch = np.nan_to_num(found @ np.linalg.inv(centre))
    metric = np.where(stretch.any(axis=(2, 3), keepdims=True), stretch.swapaxes(2, 3) @ stretch, np.eye(2))
    if np.abs(metric - np.eye(2)).max() / 2 <= _DISTORTION:
        return [box]
    change = [np.ptp(metric, axis=axis).max() * (box[axis].stop - box[axis].start >= least) for axis in (0, 1)]
    if max(change) < _DISTORTION:
        return [box]
    axis = int(np.argmax(change))
    middle = (box[axis].start + box[axis].stop) // 2
    halves = slice(box[axis].start, middle), slice(middle, box[axis].stop)
    return [zone for half in halves for zone in _zones(wcs, (box[0], half) if axis else (half, box[1]), least)]


def _sky_tiles(cube: HealpixCube, halo: int) -> list[Block]:
    """Centre stereographic tiles, which keep a beam round, on the squares of a subdivided cube."""
    pixel = cube._jacobian[1, 1]
    count = max(int(np.ceil(90 / pixel / 1200)), 3)
    a, b = (t.ravel() for t in np.meshgrid(*[np.tan(np.pi / 2 * ((np.arange(count) + 0.5) / count - 0.5))] * 2))
    faces = [np.roll([a, b, np.full_like(a, sign)], axis, axis=0).T for axis in range(3) for sign in (1.0, -1.0)]
    centres = np.concatenate(faces)
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    radius = 0.72 * 90 / count / pixel  # no place is further than this from a centre
    side = 2 * int(radius + min(halo / 5, 20 / pixel)) + 1
    box = slice(0, side), slice(0, side)
    tiles: list[Block] = []
    for index, (x, y, z) in enumerate(centres):
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.cdelt, wcs.wcs.crpix = ["RA---STG", "DEC--STG"], [-pixel, pixel], [(side + 1) / 2] * 2
        wcs.wcs.crval = np.degrees([np.arctan2(y, x), np.arcsin(z)])
        wcs.wcs.set()
        centre, typical = jacobians(wcs, side // 2 + np.array([[0, 0], [0.55 * radius, 0]]))
        jacobian = cube._jacobian * np.sqrt(abs(np.linalg.det(typical) / np.linalg.det(centre)))
        tiles.append(SkyTile(box, box, (side, side), wcs, np.round(jacobian, 9), cube._grid, centres, index))
    return tiles


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 - its BLAS must be loaded to be found

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS, which only sees small matrices here, off the cores that ``workers`` did not grant."""
    with _blas().limit(limits=1):
        yield


@contextmanager
def threads(workers: int | None) -> Iterator[Spread]:
    """Provide a way to spread work over so many threads, or over all the available cores."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    pool = ThreadPoolExecutor(workers or available)

    def spread(function: Callable[[Any], Any], items: Any) -> list[Any]:
        items = list(items)
        return list((pool.map if len(items) > 1 and (workers or available) > 1 else map)(function, items))

    try:
        yield spread
    finally:
        pool.shutdown(cancel_futures=True)


def active_client() -> Any:
    """Return the dask.distributed client in use, if there is one."""
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


def read(arrays: tuple[Any, ...], workers: int | None = None) -> tuple[Any, ...]:
    """Bring lazy arrays into memory."""
    if not any(is_dask(array) for array in arrays):
        return arrays
    import dask

    return dask.compute(*arrays, **({} if active_client() else {"scheduler": "threads", "num_workers": workers}))


def progress_bar(total: int, wanted: bool, unit: str) -> tqdm:
    """Return a bar that appears only on a terminal, once work has gone on for a while."""
    return tqdm(total=total, unit=unit, delay=1.0, leave=False, disable=None if wanted else True)


Task = Callable[[Block, Arrays, Spread], Any]


def run_blocks(
    task: Task, cube: BandCube, blocks: list[Block], workers: int | None, progress: bool
) -> Iterator[tuple[Block, Any]]:
    """Yield each block, in order, with what ``task`` makes of it."""
    arrays, client = (cube.data, cube.mask, cube._sigma), active_client()
    results: Iterator[Any]
    with progress_bar(len(blocks), progress, "tile") as bar:
        if client is None:
            results = (_run(task, block, read(block.cut(arrays), workers), workers) for block in blocks)
        else:
            results = _on_cluster(client, task, blocks, arrays, workers or 1)
        for block in blocks:
            yield block, next(results)  # zip would hold each result while the next is made
            bar.update()


def _run(task: Task, block: Block, arrays: Arrays, workers: int | None) -> Any:
    with threads(workers) as spread, one_blas_thread():
        return task(block, block.flatten(arrays), spread)


def _on_cluster(client: Any, task: Task, blocks: list[Block], arrays: Arrays, workers: int) -> Iterator[Any]:
    import dask
    import dask.array as da

    # As a graph, unlike scattered data, the input can be sent again if the worker that holds it dies.
    lazy = tuple(a if a is None or is_dask(a) else da.from_array(np.asarray(a), name=False) for a in arrays)
    opaque = dask.delayed(task, traverse=False, pure=False)
    pending: list[Any] = []
    try:
        for done in range(len(blocks)):
            # Only a few blocks are ahead at a time, so finished maps do not pile up on the workers.
            ahead = 2 * max(sum(client.nthreads().values()), 1)
            for block in blocks[done + len(pending) : done + ahead]:
                inputs = dask.delayed(block, traverse=False, pure=False), block.cut(lazy)
                pending.append(client.compute(dask.delayed(_run, pure=False)(opaque, *inputs, workers)))
            yield _result(client, pending[0])
            pending.pop(0)
    finally:
        if pending and client.status == "running":
            client.cancel(pending)


def _result(client: Any, future: Any) -> Any:
    staffed = time.monotonic()
    while True:
        try:
            return future.result(timeout=1)
        except TimeoutError:
            if future.done():
                return future.result()
            if client.nthreads():
                staffed = time.monotonic()
            elif time.monotonic() - staffed > _PATIENCE:
                raise RuntimeError(
                    f"The dask cluster has had no workers for {_PATIENCE} s. Start some, or close the client."
                ) from None
