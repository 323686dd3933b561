"""A band's response against frequency, and averages over it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..exceptions import about

#: Flux units are calibrated for a source of this spectral index, as those of Planck, Herschel and
#: IRAS are: νS is constant.
REFERENCE_INDEX = -1.0

#: The response is integrated on at least this many frequencies, since a top hat has only two rows.
_LEAST_NODES = 512
#: A measured response has noise around zero, but not more than this fraction of its whole weight.
_MOST_NEGATIVE = 0.1
#: A band's stated frequency is within this factor of its response's mean, even for IRAS and PACS.
_FURTHEST_CENTRE = 1.25
_INDICES = np.linspace(-12, 12, 481)  # at which the colour factor is tabulated


class Bandpass:
    """The response R of one band: a source of flux density S gives a signal ∝ ∫ R(ν) S(ν) dν.

    Parameters
    ----------
    hertz : numpy.ndarray
        (n,) frequencies, in any order. The response is linear between them, and zero outside.
    response : numpy.ndarray
        (n,), of any normalisation.
    name : str
        Where it came from, for messages and the catalogue's ``meta``.

    References
    ----------
    Planck Collaboration 2014, A&A 571, A9, defines unit conversions and colour corrections so.
    """

    def __init__(self, hertz: np.ndarray, response: np.ndarray, name: str) -> None:
        self.name = name
        if hertz.shape != response.shape or len(np.unique(hertz)) < 2:
            raise self.error("needs two or more frequencies, each with one response")
        if not np.isfinite([hertz, response]).all() or hertz.min() <= 0:
            raise self.error(
                "has a value that is blank or not finite, or a frequency that is not positive. "
                "Remove those rows"
            )
        if hertz[0] > hertz[-1]:  # reversed before sorting, so that a vertical edge keeps its sense
            hertz = hertz[::-1]
            response = response[::-1]
        # In a sorted table, a repeated frequency is a vertical edge.
        n_distinct_rows = np.unique([hertz, response], axis=1).shape[1]
        if np.any(np.diff(hertz) < 0) and n_distinct_rows > len(np.unique(hertz)):
            raise self.error(
                "has several responses at one frequency, as if it held more than one curve. Keep "
                "this band's, in order of frequency"
            )
        order = np.argsort(hertz, kind="stable")
        nodes, weights = _quadrature(hertz[order], response[order])
        if -weights[weights < 0].sum() >= _MOST_NEGATIVE * np.abs(weights).sum():
            raise self.error("is zero or negative. Give a linear response, not one in decibels")
        self._nodes = nodes[weights != 0]
        self._weights = weights[weights != 0] / weights.sum()

    def average(self, function: Callable[[np.ndarray], np.ndarray]) -> float:
        """Return ∫ R f dν / ∫ R dν, for a function f of frequency in Hz."""
        return float(self._weights @ function(self._nodes))

    @cached_property
    def centre(self) -> float:
        """The mean frequency, in Hz."""
        return self.average(np.asarray)

    def colour_factor(self, index: np.ndarray | float, hertz: float) -> np.ndarray:
        """Return the band's average of (ν / hertz)^index, for any array of spectral indices."""
        about_centre = np.exp(np.interp(index, _INDICES, self._log_colour_factors))
        return about_centre * (self.centre / hertz) ** index

    def check_frequency(self, hertz: float) -> None:
        """Refuse a stated frequency that cannot be this band's."""
        if not 1 / _FURTHEST_CENTRE < hertz / self.centre < _FURTHEST_CENTRE:
            raise self.error(
                f"is centred on {self.centre / 1e9:.4g} GHz, but its band is at {hertz / 1e9:.4g} "
                "GHz. Check its unit, and give the bandpasses in the order of the maps"
            )

    def error(self, problem: str) -> ValueError:
        """Return an error that names this bandpass."""
        return about(ValueError(f"The bandpass {self.name} {problem}."), "bandpass")

    @cached_property
    def _log_colour_factors(self) -> np.ndarray:
        ratios = self._nodes / self.centre
        factors = np.array([self._weights @ ratios**index for index in _INDICES])
        with np.errstate(invalid="ignore"):  # noise far from the band can outweigh it
            return np.log(factors)


def _quadrature(hertz: np.ndarray, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of the midpoint rule, on a table's subdivided intervals."""
    n_parts = max(-(-_LEAST_NODES // (len(hertz) - 1)), 2)
    fractions = (np.arange(n_parts)[:, None] + 0.5) / n_parts
    nodes = hertz[:-1] + fractions * np.diff(hertz)
    responses = response[:-1] + fractions * np.diff(response)
    return nodes.ravel(), (responses * np.diff(hertz)).ravel()
