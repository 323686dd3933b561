"""The flags for a reader: which only describe a row, which cast doubt on it, and what each says."""

import ast
import inspect
import itertools
from functools import cache

import numpy as np
from astropy.table import Table

from ..catalog.flags import SourceFlags
from ..catalog.settings import setting

#: A row with only these flags is as sound as one with none: its errors allow for them.
_DESCRIPTIONS = (
    SourceFlags.NEAR_EDGE | SourceFlags.MISSING_BAND | SourceFlags.BLENDED | SourceFlags.EXTENDED
)


def lists_clusters(sources: Table) -> bool:
    """Say whether a table is a catalogue of clusters."""
    return "y0" in sources.colnames


def doubtful_bits(sources: Table) -> int:
    """Return the sum of the flags that cast doubt on a row of this catalogue."""
    descriptions = int(_DESCRIPTIONS)
    if lists_clusters(sources):
        descriptions |= SourceFlags.SZ_OR_CMB | SourceFlags.NEGATIVE
    if setting(sources, "sign_listed", "positive") != "positive":
        descriptions |= SourceFlags.NEGATIVE
    return sum(flag.value for flag in SourceFlags if not flag & descriptions)


def is_doubtful(sources: Table) -> np.ndarray:
    """Say which rows have a flag that casts doubt on them."""
    if "flags" not in sources.colnames:
        return np.zeros(len(sources), bool)
    return np.asarray(sources["flags"]) & doubtful_bits(sources) != 0


def in_words(flags: int) -> str:
    """Spell out flags, as in ``"near edge, extended"``."""
    names = ", ".join(str(flag.name) for flag in SourceFlags if flags & flag)
    return names.lower().replace("_", " ").replace("sz or cmb", "SZ or CMB")


@cache
def explanations() -> dict[str, str]:
    """Return the docstring of each flag, by its name.

    Python discards the docstrings of an enum's members, so they are read from its source.
    """
    try:
        (definition,) = ast.parse(inspect.getsource(SourceFlags)).body
    except OSError:  # installed without its source
        return {}
    assert isinstance(definition, ast.ClassDef)
    found = {}
    for statement, following in itertools.pairwise(definition.body):
        if isinstance(statement, ast.Assign) and isinstance(following, ast.Expr):
            docstring = ast.literal_eval(following.value)
            found[ast.unparse(statement.targets[0])] = " ".join(docstring.replace("`", "").split())
    return found
