"""Measuring a map in elliptical rings around sources, and painting radial profiles back.

A source is (y, x) on the lattice, and ``axes`` turn a unit circle into its ellipse.
"""

import numpy as np

from .jit import kernel


@kernel
def ring_power(
    statistic: np.ndarray,
    level: np.ndarray,
    pattern: np.ndarray,
    points: np.ndarray,
    axes: np.ndarray,
    radii: np.ndarray,
    wanted: np.ndarray,
) -> np.ndarray:
    """Return (source, ring) means of the lesser of two opposite points' squared statistic. Zeros are passed over.

    The statistic is first divided by its cell's ``level`` times its ``pattern``, where that is above 1.
    """
    (ny, nx), size, out = statistic.shape, len(statistic) // len(level), np.zeros(wanted.shape)
    for source in range(len(points)):
        for ring in range(len(radii)):
            count = max(int(np.pi * radii[ring]), 4) if wanted[source, ring] else 0
            if not count:
                continue
            u, v, cos, sin = radii[ring], 0.0, np.cos(np.pi / count), np.sin(np.pi / count)
            for _ in range(count):
                dy, dx = (
                    axes[source, 0, 0] * u + axes[source, 0, 1] * v,
                    axes[source, 1, 0] * u + axes[source, 1, 1] * v,
                )
                lesser = np.inf
                for sign in (-1.0, 1.0):
                    y, x = (
                        int(np.rint(points[source, 0] + sign * dy)),
                        int(np.rint(points[source, 1] + sign * dx)),
                    )
                    if 0 <= y < ny and 0 <= x < nx and statistic[y, x] > 0:
                        lesser = min(
                            lesser,
                            statistic[y, x] / max(level[y // size, x // size] * pattern[y, x], 1.0),
                        )
                out[source, ring] += lesser**2 / count if lesser < np.inf else 0.0
                u, v = u * cos - v * sin, v * cos + u * sin
    return out


@kernel
def add_profiles(
    plane: np.ndarray,
    rows: tuple[int, int],
    points: np.ndarray,
    axes: np.ndarray,
    step: float,
    profiles: np.ndarray,
) -> None:
    """Add, to a range of rows, each source's profile, tabulated every ``step`` from its centre and ending in zero."""
    for source in range(len(points)):
        last = profiles.shape[1] - 1
        while last > 0 and profiles[source, last - 1] == 0:
            last -= 1
        a, b, c, d = axes[source, 0, 0], axes[source, 0, 1], axes[source, 1, 0], axes[source, 1, 1]
        y0, x0, hy, hx = (
            points[source, 0],
            points[source, 1],
            last * step * np.hypot(a, b),
            last * step * np.hypot(c, d),
        )
        for y in range(max(int(y0 - hy), rows[0]), min(int(y0 + hy) + 2, rows[1])):
            for x in range(max(int(x0 - hx), 0), min(int(x0 + hx) + 2, plane.shape[1])):
                u, v = d * (y - y0) - b * (x - x0), a * (x - x0) - c * (y - y0)
                at = np.sqrt(u * u + v * v) / (abs(a * d - b * c) * step)
                if at < last:
                    ring = int(at)
                    plane[y, x] += (ring + 1 - at) * profiles[source, ring] + (
                        at - ring
                    ) * profiles[source, ring + 1]
