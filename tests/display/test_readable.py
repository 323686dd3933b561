"""Catalogues as text."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable

from astro_ilcdetect import SourceFlags
from astro_ilcdetect.display.flags import explanations, is_doubtful
from astro_ilcdetect.display.numbers import band_names
from astro_ilcdetect.display.readable import summary_line


@pytest.mark.parametrize(
    ("given", "names"),
    [
        ([500, 250] * u.um, ["500 µm", "250 µm"]),
        ([1.12] * u.mm, ["1.12 mm"]),
        ([22.8, 1200] * u.GHz, ["22.8 GHz", "1200 GHz"]),
        ([222.51234] * u.GHz, ["222.5 GHz"]),
        ([560] * u.MHz, ["560 MHz"]),
        ([100.001, 100.002] * u.GHz, ["100.001 GHz", "100.002 GHz"]),
    ],
)
def test_bands_are_named_as_they_were_given(given, names):
    table = QTable(meta={"frequencies_ghz": given.to_value(u.GHz, u.spectral()).tolist()})
    assert band_names(table, len(given)) == names


def test_every_flag_is_explained():
    assert set(explanations()) == {flag.name for flag in SourceFlags}
    assert "dip" in explanations()["NEGATIVE"]


def flagged(**meta):
    flags = [0, SourceFlags.EXTENDED, SourceFlags.EXTENDED | SourceFlags.POOR_FIT]
    flags.append(SourceFlags.NEGATIVE)
    return QTable({"flags": np.array(flags)}, meta={"threshold": 5, "expected_false": 0.3} | meta)


def test_a_dip_is_doubtful_only_where_peaks_were_asked_for():
    assert is_doubtful(flagged()).tolist() == [False, False, True, True]
    assert is_doubtful(flagged(sign_listed="both")).tolist() == [False, False, True, False]


def test_the_summary_tells_doubts_from_descriptions_and_a_part_from_the_whole():
    assert summary_line(flagged()) == (
        "4 sources above 5 sigma (2 doubtful, 2 extended); noise alone would give 0.3."
    )
    cut = summary_line(flagged(n_brightest=4, n_above_threshold=1490))
    assert cut.startswith("The strongest 4 of 1490 sources above 5 sigma")
    assert cut.endswith("0.3 of the 1490.")
    assert summary_line(flagged(n_brightest=4)).startswith("The strongest 4 sources")
