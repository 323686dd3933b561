"""Several finders as one, with a verdict on what each source is."""

from collections.abc import Mapping

from astropy.table import QTable

from ..data.cube import BandCube
from ..engine.combination import combined_catalog, combined_measurements
from ..engine.pipeline import Pipeline, Places
from ..engine.settings import FinderSettings
from ..engine.tasks import Found
from .base import Finder
from .single import SingleFinder


class CombinedFinder(Finder):
    """Run finders together: typically one that nulls the CMB and SZ effect, and one that does not.

    The table has one row for each source, and these further columns:

    ``finders``
        The names of those that detected it.
    ``finder``
        The first of them, whose measurements fill the row.
    ``significance_NAME``
        What each finder measures there.
    ``source_class``
        ``"point"`` if it reaches 3σ with the components nulled. ``"sz_or_cmb"`` if it does not, and
        those components fit its bands better, by 3σ, than any of the sources' spectra. Otherwise it
        is ``"ambiguous"``.

    `filter` gives the first finder's maps.

    Parameters
    ----------
    finders : dict
        Finders by name, the preferred first. They must use the same bands.

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> finder = ilc.CombinedFinder(
    ...     {"nulled": ilc.NPMMILCFinder(), "deep": ilc.AdaptiveILCFinder()}
    ... )
    """

    def __init__(self, finders: Mapping[str, Finder]) -> None:
        if not isinstance(finders, Mapping) or not all(
            isinstance(one, SingleFinder) for one in finders.values()
        ):
            raise TypeError(
                "CombinedFinder takes a dict of this package's other finders: "
                "{'deep': AdaptiveILCFinder()}."
            )
        if not finders or not all(
            isinstance(name, str) and name and "," not in name for name in finders
        ):
            raise ValueError(
                "CombinedFinder needs one or more finders, each with a name that has no comma."
            )
        self.finders = {name: one for name, one in finders.items() if isinstance(one, SingleFinder)}
        if any(one.theta500 is not None for one in self.finders.values()):
            raise ValueError(
                "A ClusterFinder cannot be combined: its columns are its own. Run it alone."
            )
        if len({one.bands for one in self.finders.values()}) > 1:
            raise ValueError(
                "The finders of a CombinedFinder must use the same bands. Give each the same "
                "bands=."
            )

    def __repr__(self) -> str:
        return f"CombinedFinder({self.finders!r})"

    @property
    def settings(self) -> FinderSettings:  # noqa: D102 - as in Finder
        return next(iter(self.finders.values())).settings

    def _pipelines(self, first: Pipeline, cube: BandCube) -> dict[str, Pipeline]:
        name, *others = self.finders
        return {name: first} | {
            other: Pipeline(self.finders[other].settings, cube) for other in others
        }

    def _catalog(self, pipeline: Pipeline, cube: BandCube, found: list[Found]) -> QTable:
        pipelines = self._pipelines(pipeline, cube)
        others = [other.search() for other in pipelines.values() if other is not pipeline]
        return combined_catalog(pipelines, [found, *others])

    def _measure(self, cube: BandCube, places: Places) -> QTable:
        pipelines = self._pipelines(Pipeline(self.settings, cube), cube)
        return combined_measurements(pipelines, [one.measure(places) for one in pipelines.values()])
