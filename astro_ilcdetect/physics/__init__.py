"""Spectra, brightness units, beams and sky geometry. Private, apart from ``spectra``."""
