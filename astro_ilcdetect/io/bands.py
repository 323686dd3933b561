"""From files to bands, with the caller's arguments overriding the headers."""

from functools import partial
from pathlib import Path
from typing import Any

from ..data.bad_pixels import MapScan
from ..data.calibration import parse_bandpasses, parse_calibration_error, parse_reference_index
from ..data.cube import BandCube, hertz_per_band
from ..data.hdus import is_file, is_path, one_each
from ..data.screening import screen_band, warn_of_polarized_intensity, where_measured
from ..data.transfers import parse_transfers
from ..exceptions import about, warn
from ..physics.bandpass import REFERENCE_INDEX
from ..physics.beams import Beam
from ..physics.geometry import frame_of, parse_frame
from ..physics.units import Brightness, to_hertz
from . import planes
from .assembly import assemble
from .axes import STOKES, Selection
from .band import Band
from .band_beams import (
    add_pixel_window,
    blank_flagged,
    fix_beams,
    give_psf_maps,
    lacks_pixel_window,
)
from .beam_files import given_beams
from .companions import give_mask, give_noise
from .fitsfile import read_file


def read_bands(
    paths: Any,
    *,
    frequencies: Any = None,
    fwhm: Any = None,
    psf: Any = None,
    psf_unit: Any = None,
    unit: Any = None,
    errors: Any = None,
    error_type: str = "std",
    primary_beam: Any = None,
    mask: Any = None,
    hdu: Any = None,
    stokes: str | None = None,
    third_axis: str | None = None,
    beam_fixed_in: str | None = None,
    grid: int | None = None,
    sort: bool = True,
    frame: Any = None,
    order: str | None = None,
    field: int | str = 0,
    pixel_window: bool | None = None,
    transfer: Any = None,
    psf_map: Any = None,
    bandpass: Any = None,
    reference_index: float = REFERENCE_INDEX,
    calibration_error: Any = None,
    keep_pixels: bool = False,
) -> BandCube:
    """Read FITS images or HEALPix maps as one cube, on one grid and in one unit.

    Whatever is given here overrides the headers. Give one value for all bands, or one each in the
    order of ``paths``. What neither gives is left unknown until something needs it.

    Parameters
    ----------
    paths : str, os.PathLike or sequence
        One file or several, each with one band or more. HDUs and HDULists are accepted too.
    frequencies : astropy.units.Quantity, optional
        Frequencies or wavelengths.
    fwhm : float, astropy.units.Quantity or sequence, optional
        The beams' widths, as angles or in each file's own pixels.
    psf : optional
        The beams, in any form that a finder takes; or files that hold a PSF image, a CASA
        ``BEAMS`` table, a radial profile or a B_ell.
    psf_unit : str or astropy.units.Unit, optional
        The unit of the radii in a profile file that names none; ``"ell"`` for a B_ell.
    unit : str, astropy.units.Unit or sequence, optional
        The unit that the pixel values are in, such as ``"Jy/beam"`` or ``"uK_CMB"``.
    errors : optional
        Files, arrays or numbers that give the noise. False ignores the files' own error extensions.
    error_type : {"std", "var", "ivar", "weight"}, optional
        What ``errors`` holds. A weight is an inverse variance of unknown scale.
    primary_beam : optional
        Files or arrays of the response that the maps were divided by. It shapes the noise.
    mask : optional
        Files or arrays. In a file, pixels that are zero or blank are ignored, as in WMAP's and
        Planck's masks. In an array, True means ignore. A file given as ``errors``,
        ``primary_beam`` or ``mask`` is resampled if it is on another grid.
    hdu : int, str or sequence, optional
        The extension to read from each file, or several extensions of one file.
    stokes : str, optional
        The polarisation to read. By default, I.
    third_axis : {"bands", "stokes"}, optional
        What three planes along an unlabelled axis are. It is needed only if the header, ``stokes``
        and the number of ``frequencies`` or beams do not show it.
    beam_fixed_in : {"sky", "pixels"}, optional
        Where the beam keeps its shape across a wide image. By default, a header's beam in a SIN or
        NCP image is fixed in pixels, as an imager restores it, and any other beam on the sky.
    grid : int, optional
        Use the pixels and field of this band, counted from 0 in the order given. By default, bands
        on different grids are resampled to the finest, which is widened to hold them all.
    sort : bool, optional
        Whether to order the bands by frequency, if it is known.
    frame, order : str, optional
        For HEALPix: the sky frame, such as ``"galactic"``, and ``"ring"`` or ``"nested"``.
    field : int or str, optional
        For HEALPix: the column to read.
    pixel_window : bool, optional
        Whether to widen the beams by the pixel. By default only a HEALPix header's beam is
        widened, and any other is taken to be that of the map as stored.
    transfer : callable, str, os.PathLike or sequence, optional
        The map-maker's response, as for `BandCube`. Its multipoles are along each file's own
        pixel axes.
    psf_map : str, os.PathLike or sequence, optional
        A beam that varies across the field, as for `BandCube`. It replaces the header's beam.
    bandpass, reference_index, calibration_error : optional
        Each band's response against frequency, the spectral index for which maps in Jy are
        calibrated, and each band's fractional calibration error, all as for `BandCube`.
    keep_pixels : bool, optional
        Whether to take every finite pixel as data. By default each map is read through once, and
        constant padding and spikes that are far sharper than any beam become NaN.

    Returns
    -------
    BandCube
        (Nf, ny, nx), or an (Nf, npix) `HealpixCube`. Large maps stay on disk, as a dask array.
        ``meta["bands"]`` says what was understood of each band, and from which keyword.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> from astropy.io import fits
    >>> from astro_ilcdetect import read_bands
    >>> hdu = fits.PrimaryHDU(np.zeros((64, 64)))  # or the name of a file
    >>> hdu.header.update(BUNIT="JY/BEAM", FREQ=1.4e9)
    >>> read_bands(hdu, fwhm=4)
    <BandCube (1, 64, 64), unit 'Jy/beam', [1.4] GHz>
    """
    bands = list_bands(
        paths,
        frequencies=frequencies,
        fwhm=fwhm,
        psf=psf,
        psf_unit=psf_unit,
        unit=unit,
        errors=errors,
        error_type=error_type,
        primary_beam=primary_beam,
        mask=mask,
        hdu=hdu,
        stokes=stokes,
        third_axis=third_axis,
        beam_fixed_in=beam_fixed_in,
        frame=frame,
        order=order,
        field=field,
        pixel_window=pixel_window,
        transfer=transfer,
        psf_map=psf_map,
        bandpass=bandpass,
        reference_index=reference_index,
        calibration_error=calibration_error,
        keep_pixels=keep_pixels,
    )
    return assemble(bands, grid, sort=sort)


def list_bands(paths: Any, **given: Any) -> list[Band]:
    """List the files' bands, each on its own grid, with what `read_bands` was told of them."""
    sources = _sources(paths, given["hdu"])
    beams = given_beams(given["fwhm"], given["psf"], given["psf_unit"])
    wanted = _selection(given, len(sources), beams)
    bands = [band for source, hdu in sources for band in read_file(source, hdu, wanted)]

    _give_frequencies(bands, given["frequencies"])
    _give_units(bands, given["unit"])
    _give_calibration(bands, given)
    _give_geometry(bands, given)
    _give_beams(bands, beams, given)
    give_noise(bands, given["errors"], given["error_type"], given["primary_beam"], wanted.stokes)
    if given["mask"] is not None:
        give_mask(bands, given["mask"], wanted.stokes)

    if polarized := [band.name for band in bands if band.stokes == "P"]:
        warn_of_polarized_intensity(f"{polarized[0]} is")
    for band in bands:
        if not given["keep_pixels"]:
            _blank_bad_pixels(band)
        # Last, because it may rescale the pixels and their noise.
        if given["pixel_window"] or (given["pixel_window"] is None and lacks_pixel_window(band)):
            add_pixel_window(band)
    return bands


def _sources(paths: Any, hdu: Any) -> list[tuple[Any, Any]]:
    """Pair each file with the extension that is wanted of it."""
    files = [paths] if is_file(paths) else list(paths)
    if not files or not all(map(is_file, files)):
        raise TypeError("paths must be one or more names of FITS files. Wrap arrays in a BandCube.")
    names = [Path(file).resolve() for file in files if is_path(file)]
    if hdu is None and len(set(names)) < len(names):
        raise ValueError("A file is listed twice. Give each band once.")
    if len(files) == 1 and isinstance(hdu, list | tuple):
        files *= len(hdu)
    return list(zip(files, one_each(hdu, len(files), "hdu"), strict=True))


def _selection(given: dict[str, Any], n_files: int, beams: tuple[Beam, ...] | None) -> Selection:
    """Gather what is wanted of each file."""
    stokes = (given["stokes"] or "I").upper()
    if stokes not in STOKES:
        message = f"stokes must be one of {', '.join(STOKES)}, not {given['stokes']!r}."
        raise about(ValueError(message), "stokes")
    third_axis = given["third_axis"]
    if third_axis not in (None, "bands", "stokes"):
        message = f"third_axis must be 'bands' or 'stokes', not {third_axis!r}."
        raise about(ValueError(message), "third_axis")
    # The number of frequencies or beams may show what a file's unlabelled planes are.
    n_frequencies = 0 if given["frequencies"] is None else len(to_hertz(given["frequencies"]))
    if max(n_frequencies, len(beams or ())) > n_files:
        third_axis = third_axis or "bands"
    elif n_frequencies == n_files or given["stokes"] is not None:
        third_axis = third_axis or "stokes"
    return Selection(stokes, given["field"], third_axis)


def _give_frequencies(bands: list[Band], frequencies: Any) -> None:
    if frequencies is not None:
        for band, hertz in zip(bands, hertz_per_band(frequencies, len(bands)), strict=True):
            band.hertz = float(hertz)
            band.given("frequency")


def _give_units(bands: list[Band], units: Any) -> None:
    for band, unit in zip(bands, one_each(units, len(bands), "unit"), strict=True):
        if unit is not None:
            band.brightness = Brightness.parse(unit)
            band.given("unit")
            band.convert_noise()


def _give_calibration(bands: list[Band], given: dict[str, Any]) -> None:
    index = parse_reference_index(given["reference_index"])
    if given["bandpass"] is not None:
        bandpasses = parse_bandpasses(given["bandpass"], [band.hertz for band in bands])
        for band, bandpass in zip(bands, bandpasses, strict=True):
            band.brightness = band.brightness.with_bandpasses([bandpass], index)
    elif index != REFERENCE_INDEX:
        warn("reference_index is not used: it applies only with a bandpass.", "reference_index")
    if given["calibration_error"] is not None:
        errors = parse_calibration_error(given["calibration_error"], len(bands))
        for band, error in zip(bands, errors.tolist(), strict=True):
            band.calibration_error = error


def _give_geometry(bands: list[Band], given: dict[str, Any]) -> None:
    on_sphere = [band.order is not None for band in bands]
    if all(on_sphere):
        _give_sphere(bands, given["frame"], given["order"])
    elif any(on_sphere):
        raise ValueError(
            "HEALPix maps and flat images cannot be mixed. Project the HEALPix ones with reproject "
            "first."
        )
    else:
        _refuse_healpix_options(bands, given)


def _give_sphere(bands: list[Band], frame: Any, order: str | None) -> None:
    for band in bands:
        band.order = (order or band.order or "").lower()
        if band.order not in ("ring", "nested"):
            message = (
                f"{band.name} does not say how its pixels are ordered. Give order: 'ring' or "
                "'nested'."
            )
            raise about(ValueError(message), "order")
        if frame is None and band.frame is None:
            message = f"{band.name} has no COORDSYS. Give frame, such as 'galactic' or 'icrs'."
            raise about(ValueError(message), "frame")
        band.frame = parse_frame(band.frame if frame is None else frame)


def _refuse_healpix_options(bands: list[Band], given: dict[str, Any]) -> None:
    if given["frame"] is not None:
        own_frames = {None if band.wcs is None else frame_of(band.wcs).name for band in bands}
        if own_frames != {parse_frame(given["frame"]).name}:
            message = (
                "frame is for HEALPix maps; an image's own WCS sets its frame. Leave frame out."
            )
            raise about(ValueError(message), "frame")
    for name in ("order", "field"):
        if given[name]:
            warn(f"{name} is not used: it is for HEALPix maps, and these are flat images.", name)


def _give_beams(bands: list[Band], beams: tuple[Beam, ...] | None, given: dict[str, Any]) -> None:
    """Give the bands all that shapes a point source: beams, PSF maps and transfer functions."""
    for band, beam in zip(bands, one_each(beams, len(bands), "fwhm or psf"), strict=True):
        if beam is not None:
            band.beam = beam
            band.flagged = False
            band.beam_fixed_in = None
            band.given("beam")
    blank_flagged(bands)
    fix_beams(bands, given["beam_fixed_in"])
    if given["psf_map"] is not None:
        if given["pixel_window"] or given["beam_fixed_in"] == "pixels":
            message = (
                "A psf_map gives the beams on the sky, as the map shows them. Leave out "
                "pixel_window and beam_fixed_in."
            )
            raise about(ValueError(message), "psf_map")
        give_psf_maps(bands, given["psf_map"])
    if given["transfer"] is not None:
        transfers = parse_transfers(given["transfer"], [band.grid for band in bands])
        for band, transfer in zip(bands, transfers, strict=True):
            band.transfer = transfer


def _blank_bad_pixels(band: Band) -> None:
    measured = band.data
    if band.sigma is not None and band.sigma.shape == band.data.shape:
        measured = planes.Derived(where_measured, band.data, band.sigma)
    scan = MapScan(partial(planes.read_span, measured), band.data.shape)
    bad = screen_band(scan, band.name, band.stokes)
    band.left_out = str(bad)
    if bad:
        band.data = planes.Cleaned(band.data, bad)
