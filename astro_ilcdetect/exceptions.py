"""The package's warning."""

from astropy.utils.exceptions import AstropyUserWarning


class ILCDetectWarning(AstropyUserWarning):
    """The run went ahead, but its numbers may not mean what was intended."""
