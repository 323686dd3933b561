"""The named bits of the ``flags`` column."""

import enum


class SourceFlags(enum.IntFlag):
    """Reasons to look twice at a row. A clean source has none.

    Examples
    --------
    >>> from astro_ilcdetect import SourceFlags
    >>> SourceFlags(5).name
    'NEAR_EDGE|BLENDED'
    """

    NEAR_EDGE = 1
    """Its window reaches the image's edge or a masked pixel. It was fitted on the valid pixels."""
    MISSING_BAND = 2
    """Some bands do not cover it. It was measured with the rest."""
    BLENDED = 4
    """It has a close neighbour.

    Either another source lies within five sigmas of their mean width, or another given position
    shares its flux.
    """
    EXTENDED = 8
    """It is resolved: it has a size, and its total flux is more than its peak."""
    POOR_FIT = 16
    """The model fits it poorly.

    It is narrower than the PSF, is too large or irregular for a Gaussian, or leaves structure when
    subtracted.
    """
    NEAR_BRIGHT = 32
    """It could be an artefact of a much brighter neighbour, if the PSF is slightly wrong."""
    NEGATIVE = 64
    """It is a dip, not a peak."""
    NOT_CONVERGED = 128
    """The fit of its position, or of its shape, did not settle."""
    NO_DATA = 256
    """A position given to ``measure`` is off the map, or has too few valid pixels.

    Its values are NaN.
    """
    SZ_OR_CMB = 512
    """The SZ or CMB spectrum fits its bands clearly better than the spectrum of any source."""
    AT_MAX_SIZE = 1024
    """Its size reached the largest allowed, so its flux may be too low."""
    CONTAINS_SOURCE = 2048
    """A cluster that has a radio or dusty source inside it. That was fitted and removed."""
