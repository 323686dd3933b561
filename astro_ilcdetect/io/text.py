"""The reader of text tables, which lives beside the cube because a bandpass file needs it."""

from ..data.text import TextTable, plain, read_text

__all__ = ["TextTable", "plain", "read_text"]
