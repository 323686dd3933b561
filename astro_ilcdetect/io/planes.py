"""Maps that are read only where they are sliced. They pickle, for dask's workers."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from astropy.io import fits

from ..data.bad_pixels import BadPixels
from ..data.blanks import SENTINEL
from ..data.cube import to_sigma
from ..exceptions import quietly
from ..pieces import Box


class Plane(Protocol):
    """A map that gives an array wherever it is sliced: an array, or one of the classes here."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Its rows and columns, or its number of HEALPix pixels."""

    @property
    def dtype(self) -> np.dtype:
        """The type of its values."""

    def __getitem__(self, box: Any) -> np.ndarray: ...


def float_type(dtype: np.dtype) -> np.dtype:
    """Return the native floating type that holds a type's values."""
    return np.dtype(np.float32 if dtype.itemsize <= (4 if dtype.kind == "f" else 2) else np.float64)


class FilePlane:
    """One map of a plain or tile-compressed FITS image. ``index`` has slices for its two axes."""

    def __init__(self, path: Path, number: int, hdu: fits.ImageHDU, index: tuple[Any, ...]) -> None:
        self.path = path.resolve()
        self.number = number
        self.index = index
        self.whole = hdu.shape
        self.shape = tuple(
            n for n, part in zip(hdu.shape, index, strict=True) if isinstance(part, slice)
        )
        self.offset = None if isinstance(hdu, fits.CompImageHDU) else hdu.fileinfo()["datLoc"]
        bits = hdu.header["BITPIX"]
        self.stored = np.dtype(
            "u1" if bits == 8 else f">{'f' if bits < 0 else 'i'}{abs(bits) // 8}"
        )
        self.dtype = float_type(self.stored)
        self.scale = hdu.header.get("BSCALE", 1)
        self.zero = hdu.header.get("BZERO", 0)
        self.blank = hdu.header.get("BLANK") if bits > 0 else None

    def __getitem__(self, box: Box) -> np.ndarray:
        parts = iter(box)
        index = tuple(next(parts) if isinstance(part, slice) else part for part in self.index)
        if self.offset is None:
            with quietly(), fits.open(self.path) as hdus:
                return hdus[self.number].section[index].astype(self.dtype)
        # A fresh mapping for each read, so that its pages do not stay in the process's memory.
        stored = np.memmap(self.path, self.stored, "r", self.offset, self.whole)[index]
        values = np.array(stored, self.dtype)
        if self.blank is not None:
            values[stored == self.blank] = np.nan
        return values if (self.scale, self.zero) == (1, 0) else values * self.scale + self.zero


class FileColumn:
    """A column of an uncompressed FITS table, as a HEALPix map. A row may hold many pixels."""

    def __init__(self, path: Path, hdu: fits.BinTableHDU, column: int) -> None:
        self.path = path.resolve()
        self.offset = hdu.fileinfo()["datLoc"]
        self.name = hdu.columns.names[column]
        self.row = hdu.columns.dtype.newbyteorder(">")
        self.n_rows = hdu.header["NAXIS2"]
        self.per_row = int(np.prod(self.row[self.name].shape))
        self.shape = (self.n_rows * self.per_row,)
        self.dtype = float_type(self.row[self.name].base)

    def __getitem__(self, pixels: slice) -> np.ndarray:
        start, stop, step = pixels.indices(self.shape[0])
        first = start // self.per_row
        rows = np.memmap(self.path, self.row, "r", self.offset, self.n_rows)[
            first : -(-stop // self.per_row)
        ]
        return np.array(rows[self.name], self.dtype).ravel()[start - first * self.per_row :][
            : stop - start : step
        ]


class Derived:
    """A function of maps of one shape, applied to whatever is sliced."""

    def __init__(
        self, function: Callable[..., np.ndarray], *planes: Plane, **arguments: Any
    ) -> None:
        self.function = function
        self.planes = planes
        self.arguments = arguments
        self.shape = planes[0].shape
        self.dtype = float_type(planes[0].dtype)

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.function(*(np.asarray(plane[box]) for plane in self.planes), **self.arguments)


def _scaled(values: np.ndarray, factor: float) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.where(np.abs(values) < SENTINEL, values * factor, np.nan)


def scaled(plane: Plane, factor: float) -> Plane:
    """Multiply a map, leaving the marks of missing data as missing."""
    return plane if factor == 1 else Derived(_scaled, plane, factor=float(factor))


def as_sigma(plane: Plane, kind: str) -> Plane:
    """Turn a map of standard deviations, variances or inverse variances into the first."""
    return plane if kind == "std" else Derived(to_sigma, plane, kind=kind)


def _masked(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return np.where(mask != 0, np.nan, values)


def masked(plane: Plane, mask: Plane) -> Plane:
    """Put NaN in a map wherever another is not zero."""
    return Derived(_masked, plane, mask)


class Stack:
    """Maps of one shape, as a cube."""

    ndim = 3

    def __init__(self, planes: Sequence[Plane]) -> None:
        self.planes = planes
        self.shape = (len(planes), *planes[0].shape)
        self.dtype = np.result_type(*(float_type(plane.dtype) for plane in planes))

    def __getitem__(self, key: Any) -> np.ndarray:
        indices = list(key) if isinstance(key, tuple) else [key]
        indices += [slice(None)] * (len(self.shape) - len(indices))
        spans = [range(n)[index] for n, index in zip(self.shape, indices, strict=True)]
        bands, rows, columns = (
            range(span, span + 1) if isinstance(span, int) else span for span in spans
        )
        out = np.empty((len(bands), len(rows), len(columns)), self.dtype)
        if out.size:
            # A plane is read as one box, from which any steps are then taken.
            box = np.s_[min(rows) : max(rows) + 1, min(columns) : max(columns) + 1]
            for place, band in enumerate(bands):
                out[place] = np.asarray(self.planes[band][box])[:: rows.step, :: columns.step]
        return out[tuple(0 if isinstance(span, int) else slice(None) for span in spans)]


def _blanked(values: np.ndarray, mark: float) -> np.ndarray:
    with np.errstate(over="ignore"):
        stored = values.dtype.type(mark) if values.dtype.kind == "f" else mark
    return np.where(values == stored, np.nan, values)


def blanked(plane: Plane, mark: float) -> Plane:
    """Put NaN in a map wherever it has the value that marks missing data."""
    return Derived(_blanked, plane, mark=mark)


class Cleaned:
    """A map with NaN in place of its bad pixels."""

    def __init__(self, plane: Plane, bad: BadPixels) -> None:
        self.plane = plane
        self.bad = bad
        self.shape = plane.shape
        self.dtype = float_type(plane.dtype)

    def __getitem__(self, box: Box | slice) -> np.ndarray:
        wider = []
        inner = []
        for part, length in zip(box if isinstance(box, tuple) else [box], self.shape, strict=True):
            start, stop, step = part.indices(length)
            first = max(start - self.bad.margin, 0)
            wider.append(slice(first, min(stop + self.bad.margin, length)))
            inner.append(slice(start - first, stop - first, step))
        values = np.array(self.plane[tuple(wider) if len(wider) > 1 else wider[0]], self.dtype)
        values[self.bad.where(values)] = np.nan
        return values[*inner]


def read_span(plane: Plane, span: slice) -> np.ndarray:
    """Return some rows of an image, or a range of a HEALPix map's pixels."""
    return plane[span] if len(plane.shape) == 1 else plane[span, slice(0, plane.shape[1])]


class SphereStack:
    """HEALPix maps in one order, as a cube that is sliced by band and by a range of pixels."""

    ndim = 2

    def __init__(self, planes: Sequence[Plane]) -> None:
        self.planes = planes
        self.shape = (len(planes), *planes[0].shape)
        self.dtype = np.result_type(*(float_type(plane.dtype) for plane in planes))

    def __getitem__(self, key: tuple[slice | int, slice]) -> np.ndarray:
        bands, pixels = key
        if isinstance(bands, int):
            return np.asarray(self.planes[bands][pixels], self.dtype)
        return np.array([plane[pixels] for plane in self.planes[bands]], self.dtype)
