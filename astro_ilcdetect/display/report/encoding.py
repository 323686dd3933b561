"""Arrays in the forms that the page's scripts read."""

import base64
import json
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

JSON_OPTIONS: dict[str, Any] = {"ensure_ascii": False, "separators": (",", ":"), "allow_nan": False}
_LEVELS = 127  # on each side of zero
_BLANK = 255


def as_numbers(values: ArrayLike, digits: int = 17) -> list[Any]:
    """Return nested lists of numbers, to so many digits. What is not finite becomes None."""
    values = np.asarray(values, float)
    numbers = [
        float(f"{value:.{digits}g}") if math.isfinite(value) else None
        for value in values.ravel().tolist()
    ]
    return np.array(numbers, object).reshape(values.shape).tolist()


def as_text(array: np.ndarray) -> str:
    """Return an array's bytes in base 64."""
    return base64.b64encode(array.tobytes()).decode()


def as_levels(scaled: np.ndarray) -> str:
    """Return pictures whose colours span -1 to 1, a byte to a pixel, from the top row down."""
    levels = np.rint(_LEVELS * (1 + np.clip(scaled, -1, 1)))
    return as_text(np.nan_to_num(levels, nan=_BLANK).astype(np.uint8)[..., ::-1, :])


def palette() -> list[list[int]]:
    """Return the red, green and blue of each level, and then the grey of a blank pixel."""
    from matplotlib import colormaps

    colours = colormaps["RdBu_r"](np.linspace(0, 1, 2 * _LEVELS + 1), bytes=True)
    return [*colours[:, :3].tolist(), [204, 204, 204]]


def size_in_page(content: Any) -> int:
    """Return the bytes that something takes as JSON in a page, where markup is escaped."""
    text = json.dumps(content, **JSON_OPTIONS)
    return len(text.encode(errors="replace")) + 5 * sum(map(text.count, "<>&'"))
