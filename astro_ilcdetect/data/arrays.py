"""Arrays that may be in memory, on disk or in a dask graph."""

import mmap
import sys
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np

if TYPE_CHECKING:
    from distributed import Client


_CHUNK = 2**18  # HEALPix pixels


def is_dask(array: Any) -> bool:
    """Say whether an array is dask's, without importing dask."""
    return hasattr(array, "__dask_graph__")


def is_lazy(array: Any) -> bool:
    """Say whether an array should be read piece by piece."""
    while isinstance(array, np.ndarray):
        array = array.base
    return is_dask(array) or isinstance(array, mmap.mmap)


def to_dask(array: Any) -> Any:
    """Wrap anything that can be sliced as a dask array, without reading it."""
    import dask.array as da

    if is_dask(array):
        return array
    chunks = (1,) * (array.ndim - 2) + (1024, 1024)[: array.ndim]
    # No image is this thin, so such an array must hold HEALPix maps.
    is_healpix = array.ndim == 2 and array.shape[1] > 100 * array.shape[0] > 0
    if is_healpix:
        chunks = (*array.shape[:-1], _CHUNK)
    return da.from_array(
        _Unread(array), chunks=chunks, name=False, meta=np.empty((0,) * array.ndim, array.dtype)
    )


class _Unread:
    """Hides a memory map from dask, which would otherwise copy it whole."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array
        self.shape = array.shape
        self.dtype = array.dtype
        self.ndim = array.ndim

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.asarray(self.array[key])


def split_array(data: Any) -> tuple[Any, Any, u.UnitBase | None]:
    """Separate an array from its mask and unit."""
    mask = None
    if is_dask(data):
        if isinstance(data._meta, np.ma.MaskedArray):
            import dask.array as da

            return da.ma.getdata(data), da.ma.getmaskarray(data), None
        return data, None, None
    if hasattr(data, "unmasked"):
        mask = data.mask
        data = data.unmasked
    elif isinstance(data, np.ma.MaskedArray):
        mask = data.mask
        data = data.data
    return np.asarray(data), mask, getattr(data, "unit", None)


def active_client() -> "Client | None":
    """Return the dask.distributed client to send work to, if there is one.

    Inside a task there is none: waiting there for other tasks would hold the thread that they need.
    """
    distributed = sys.modules.get("distributed")
    if distributed is None or hasattr(distributed.worker.thread_state, "execution_state"):
        return None
    try:
        return distributed.default_client()
    except ValueError:
        return None


def read(arrays: tuple[Any, ...], workers: int | None = None) -> tuple[Any, ...]:
    """Bring lazy arrays into memory."""
    if not any(is_dask(array) for array in arrays):
        return arrays
    import dask.threaded

    client = active_client()
    if client is not None and client.nthreads():  # a cluster without workers would never answer
        return dask.compute(*arrays)
    # Given by name, the scheduler makes an older dask warn.
    return dask.compute(*arrays, scheduler=dask.threaded.get, num_workers=workers)


def take_pixels(array: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Select along the last axis, lazily if the array is lazy."""
    if not is_dask(array):
        return np.asarray(
            array.take(pixels, axis=-1)
            if type(array) is np.ndarray and array.flags.c_contiguous
            else array[..., pixels]
        )
    import dask.array

    # One small task for each chunk that holds any of them: dask's own indexing would rechunk.
    lazy: Any = array
    edges = np.cumsum([0, *lazy.chunks[-1]])
    order = np.argsort(pixels, kind="stable")
    parts = np.split(pixels[order], np.searchsorted(pixels[order], edges[1:-1]))
    chunks = (
        lazy.rechunk(dict.fromkeys(range(lazy.ndim - 1), -1))
        .to_delayed(optimize_graph=False)
        .ravel()
    )
    pieces = [
        dask.delayed(np.take)(chunk, part - edge, -1)
        for chunk, part, edge in zip(chunks, parts, edges, strict=False)
        if len(part)
    ]
    return dask.array.from_delayed(
        dask.delayed(_in_order)(pieces, order), (*lazy.shape[:-1], len(pixels)), lazy.dtype
    )


def _in_order(pieces: list[np.ndarray], order: np.ndarray) -> np.ndarray:
    joined = np.concatenate(pieces, axis=-1)
    out = np.empty_like(joined)
    out[..., order] = joined
    return out
