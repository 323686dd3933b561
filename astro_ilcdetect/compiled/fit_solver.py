"""The compiled fit of a group of neighbouring sources: sub-pixel positions, and an amplitude in every plane.

A source's kernels, moved to its position, and their derivatives must all find nothing in the residual. For the
paper's window these are the normal equations of a least-squares fit.
"""

import numpy as np

from .elimination import eliminate, invert
from .fit_patches import FilterArrays, GroupArrays, cut, look
from .jit import kernel
from .symmetric import dot

FREE, FIXED, REMOVED = range(3)

_MOST_STEPS = 20


@kernel
def _solve(seen: np.ndarray, cross: np.ndarray, members: GroupArrays, first: int, move: bool) -> np.ndarray:
    """Return new (amplitudes, shift in x, shift in y) for each source, linearised about the present ones."""
    n, _, channels = seen.shape
    n_planes = members.amplitudes.shape[1]
    size = n_planes + 2
    matrix, sides = np.zeros((n * size, n * size)), np.zeros((n * size, 1))
    for s in range(n):
        for equation in range(size):
            row, q = s * size + equation, max(equation - n_planes + 1, 0)
            if q and not (move and members.role[first + s] == FREE):
                matrix[row, row] = 1.0
                continue
            matrix[row, row] = q == 0
            for c in range(channels):
                weight = members.pull[first + s, c] if q else members.to_planes[first + s, equation, c]
                p = c * n_planes // channels
                sides[row, 0] += weight * seen[s, q, c]
                for t in range(n):
                    if q or t != s:
                        matrix[row, t * size + p] += weight * cross[s, q, c, t, 0]
                    for axis in range(2 if move and members.role[first + t] == FREE else 0):
                        shift = cross[s, q, c, t, 1 + axis] * members.amplitudes[first + t, p]
                        matrix[row, t * size + n_planes + axis] += weight * shift
    eliminate(matrix, sides)
    return sides.reshape(n, size)


@kernel
def _report(seen: np.ndarray, cross: np.ndarray, members: GroupArrays, first: int) -> None:
    n, derivatives, channels = seen.shape
    n_planes = members.amplitudes.shape[1]
    joint = np.zeros((3 * n, 3 * n))
    for s in range(n):
        m = first + s
        for q in range(derivatives):
            for c in range(channels):
                p, value = c * n_planes // channels, seen[s, q, c]
                signal = members.pull[m, c] * members.amplitudes[m, p]
                for t in range(n):
                    value -= cross[s, q, c, t, 0] * members.amplitudes[first + t, p]
                    for r in range(3 if q < 3 else 0):
                        joint[3 * s + q, 3 * t + r] += signal * cross[s, q, c, t, r]
                members.left[m, q, c] = value
                for r in range(derivatives):
                    members.response[m, q, r] += signal * cross[s, q, c, s, r]
    for k in range(3 * n):
        if k % 3 and members.role[first + k // 3] != FREE:
            joint[k, :] = joint[:, k] = 0.0
            joint[k, k] = 1.0
    inverse = invert(joint)
    for k in range(3 * n):
        members.joint[first + k // 3, k % 3] = inverse[k, k]


@kernel
def fit_groups(planes: np.ndarray, kernels: FilterArrays, members: GroupArrays, starts: np.ndarray) -> None:
    """Fit each group of rows ``starts[i]:starts[i + 1]``, in which `REMOVED` members come last."""
    n_planes = len(planes) - 1
    for group in range(len(starts) - 1):
        first, last = starts[group], starts[group + 1]
        n = int(np.sum(members.role[first:last] != REMOVED))
        patch = cut(planes, kernels, members, first, last, n)
        previous, damping = np.zeros((n, 2)), 1.0
        settled = not np.any(members.role[first:last] == FREE)
        for attempt in range(_MOST_STEPS + 1):
            final = settled or attempt == _MOST_STEPS
            seen, cross = look(patch, kernels, members, first, n, 6 if final else 3)
            solution = _solve(seen, cross, members, first, False)
            for s in range(n):
                for p in range(n_planes):
                    members.amplitudes[first + s, p] = solution[s, p]
            if final:
                _report(seen, cross, members, first)
                break
            solution, settled, overshot = _solve(seen, cross, members, first, True), True, False
            for s in range(n):
                dx, dy = solution[s, n_planes], solution[s, n_planes + 1]
                length = members.step[first + s] = np.hypot(dx, dy)
                if not 0 < length < np.inf:
                    continue
                settled &= length < members.tolerance[first + s]
                overshot |= dx * previous[s, 0] + dy * previous[s, 1] < -0.7 * dot(previous[s], previous[s])
                for axis, shift in enumerate((dx, dy)):
                    previous[s, axis] = shift
                    moved = members.xy[first + s, axis] + damping * shift * min(1.0, 0.5 * kernels.sigma / length)
                    centre, leash = members.centre[first + s, axis], 1.5 * kernels.sigma + 0.5
                    members.xy[first + s, axis] = min(max(moved, centre - leash), centre + leash)
            damping = max(damping * (0.6 if overshot else 1.0), 0.2)
