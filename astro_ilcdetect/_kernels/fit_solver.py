"""The compiled fit of a group of neighbouring sources: sub-pixel positions, and an amplitude in every plane.

A source's kernels, moved to its position, and their derivatives must all find nothing in the residual. For the
paper's window these are the normal equations of a least-squares fit.
"""

from typing import NamedTuple

import numpy as np

from ..pieces import Bounds
from .elimination import clear, eliminate
from .figures import LANES, find_runs
from .fit_kernels import FilterArrays, Group, Scratch, look, make_scratch
from .jit import cache_folder, helper, kernel

FREE, FIXED, REMOVED = range(3)
_MOST_STEPS = 20
_LONGEST_STEP, _LEASH = 0.5, 1.5  # PSF sigmas: for one step, and from the window's centre
# A step that undoes this share of the last has overshot. Later ones are then shortened by a factor, down to a least.
_OVERSHOT, _DAMPING, _LEAST_DAMPING = 0.7, 0.6, 0.2
_BY_X, _BY_Y = (
    (1, 3, 4),
    (2, 4, 5),
)  # where the derivatives of a kernel, and of its first two, are among its six
_MOST_BEND = 0.6  # the share by which what is left may change the curvature of a fit


class GroupArrays(NamedTuple):
    """One row for each source of each group. The fit overwrites ``xy`` and fills the rest from ``amplitudes`` on."""

    role: np.ndarray
    old_xy: np.ndarray  #: where it is now subtracted
    old_amplitudes: np.ndarray
    centre: np.ndarray  #: the (x, y) pixel on which its window is centred
    to_planes: np.ndarray  #: (plane, channel): turns channels into amplitudes
    pull: np.ndarray  #: the channel weights with which it is located
    tolerance: np.ndarray  #: in pixels
    xy: np.ndarray
    amplitudes: np.ndarray
    left: np.ndarray  #: (derivative, channel): what the kernels find in the residual
    response: (
        np.ndarray
    )  #: (derivative, derivative): what they would find of its own derivatives, under ``pull``
    joint: (
        np.ndarray
    )  #: the diagonal of the inverse of the group's response, for amplitude, x and y
    step: np.ndarray  #: the last step, in pixels; zero if it was within the tolerance
    visible: (
        np.ndarray
    )  #: the least of its kernels' responses to it, over what they would be in whole windows


@helper
def _solve_amplitudes(
    seen: np.ndarray,
    cross: np.ndarray,
    to_planes: np.ndarray,
    plane_of: np.ndarray,
    matrix: np.ndarray,
    amplitudes: np.ndarray,
) -> None:
    """Find the (source × plane, 1) amplitudes that leave nothing, at the present positions."""
    count, n_planes, channels = to_planes.shape
    clear(matrix)
    for source in range(count):
        for plane in range(n_planes):
            row, found = source * n_planes + plane, 0.0
            for c in range(channels):
                weight = to_planes[source, plane, c]
                found += weight * seen[source, c, 0]
                for other in range(count):
                    if other != source:
                        matrix[row, other * n_planes + plane_of[c]] += (
                            weight * cross[source, c, other, 0, 0]
                        )
            matrix[row, row], amplitudes[row, 0] = 1.0, found
    if count > 1:
        eliminate(matrix, amplitudes)


@helper
def _solve_shifts(
    seen: np.ndarray,
    cross: np.ndarray,
    to_planes: np.ndarray,
    pull: np.ndarray,
    amplitudes: np.ndarray,
    role: np.ndarray,
    plane_of: np.ndarray,
    matrix: np.ndarray,
    solution: np.ndarray,
) -> None:
    """Find each source's new amplitudes and its shifts in x and y, linearised about the present ones."""
    count, n_planes, channels = to_planes.shape
    size = n_planes + 2
    clear(matrix)
    for source in range(count):
        length = 0.0
        for c in range(channels):
            length += abs(
                pull[source, c]
            )  # it is in the data's unit, which must not sway the choice of pivots
        for equation in range(size):
            row, q = source * size + equation, max(equation - n_planes + 1, 0)
            stays = q > 0 and role[source] != FREE
            matrix[row, row], solution[row, 0] = 1.0 if q == 0 or stays else 0.0, 0.0
            by_x = by_y = 0.0
            for c in range(0 if stays else channels):
                weight, plane = (
                    pull[source, c] / length if q else to_planes[source, equation, c],
                    plane_of[c],
                )
                solution[row, 0] += weight * seen[source, c, q]
                for other in range(count):
                    response, columns = cross[source, c, other], matrix[row, other * size :]
                    if q or other != source:
                        columns[plane] += weight * response[0, q]
                    if role[other] == FREE:
                        columns[n_planes] += weight * amplitudes[other, plane] * response[1, q]
                        columns[n_planes + 1] += weight * amplitudes[other, plane] * response[2, q]
                    by_x -= weight * amplitudes[other, plane] * response[0, _BY_X[q]]
                    by_y -= weight * amplitudes[other, plane] * response[0, _BY_Y[q]]
                by_x += weight * seen[source, c, _BY_X[q]]
                by_y += weight * seen[source, c, _BY_Y[q]]
            # The kernels move too, and find something else in what is left. Far from the best fit that would mislead.
            own = matrix[row, source * size + n_planes :]
            if role[source] == FREE and (
                q == 0 or abs(by_x) + abs(by_y) < _MOST_BEND * abs(own[q - 1])
            ):
                own[0] -= by_x
                own[1] -= by_y
    eliminate(matrix, solution)


@helper
def _report(
    seen: np.ndarray,
    cross: np.ndarray,
    members: GroupArrays,
    first: int,
    plane_of: np.ndarray,
    joint: np.ndarray,
    inverse: np.ndarray,
) -> None:
    """Fill in what a finished fit leaves, and its responses."""
    count, channels, _ = seen.shape
    amplitudes, role = members.amplitudes[first:], members.role[first:]
    clear(joint)
    for source in range(count):
        left, response = members.left[first + source], members.response[first + source]
        for c in range(channels):
            signal = members.pull[first + source, c] * amplitudes[source, plane_of[c]]
            for q in range(6):
                left[q, c] = seen[source, c, q]
                for other in range(count):
                    left[q, c] -= cross[source, c, other, 0, q] * amplitudes[other, plane_of[c]]
                    for r in range(3 if q < 3 else 0):
                        if (q == 0 or role[source] == FREE) and (r == 0 or role[other] == FREE):
                            joint[3 * source + q, 3 * other + r] += (
                                signal * cross[source, c, other, r, q]
                            )
                for r in range(6):
                    response[q, r] += signal * cross[source, c, source, r, q]
    clear(inverse)
    for k in range(3 * count):
        inverse[k, k] = 1.0
        if k % 3 and role[k // 3] != FREE:
            joint[k, k] = 1.0
    eliminate(joint, inverse)
    for k in range(3 * count):
        members.joint[first + k // 3, k % 3] = inverse[k, k]


@helper
def _move(
    shifts: np.ndarray,
    damping: float,
    sigma: float,
    group: Group,
    previous: np.ndarray,
    step: np.ndarray,
) -> bool:
    """Take a step, whose x and y end each source's row of ``shifts``. Says whether it overshot."""
    overshot, leash = False, _LEASH * sigma + 0.5
    for source in range(group.n_fitted):
        dx, dy = shifts[source, -2], shifts[source, -1]
        last_x, last_y = previous[source, 0], previous[source, 1]
        length = step[source] = np.sqrt(dx * dx + dy * dy)
        if not 0 < length < np.inf:
            continue
        overshot |= dx * last_x + dy * last_y < -_OVERSHOT * (last_x * last_x + last_y * last_y)
        previous[source, 0], previous[source, 1] = dx, dy
        for axis in range(2):
            moved = group.xy[source, axis] + damping * previous[source, axis] * min(
                1.0, _LONGEST_STEP * sigma / length
            )
            centre = group.centre[source, axis]
            group.xy[source, axis] = min(max(moved, centre - leash), centre + leash)
    return overshot


@helper
def _is_last(shifts: np.ndarray, tolerance: np.ndarray) -> bool:
    """Say whether every step is short enough to end the fit."""
    short = True
    for source in range(len(shifts)):
        short &= shifts[source, -2] ** 2 + shifts[source, -1] ** 2 < tolerance[source] ** 2
    return short


@helper
def _take_last_step(
    shifts: np.ndarray,
    plane_of: np.ndarray,
    group: Group,
    seen: np.ndarray,
    cross: np.ndarray,
    amplitudes: np.ndarray,
    step: np.ndarray,
) -> None:
    """Take a step so short that what the kernels find after it follows from their derivatives, without a new look."""
    for source in range(group.n_fitted):
        dx, dy = shifts[source, -2], shifts[source, -1]
        group.xy[source, 0] += dx
        group.xy[source, 1] += dy
        step[source] = 0.0
        for c in range(len(plane_of)):
            amplitudes[source, plane_of[c]] = shifts[source, plane_of[c]]
            seen[source, c, 0] += dx * seen[source, c, 1] + dy * seen[source, c, 2]
            for other in range(group.n_fitted):
                response = cross[source, c, other]
                for q in range(6):
                    response[0, q] += (
                        shifts[other, -2] * response[1, q] + shifts[other, -1] * response[2, q]
                    )
                response[0, 0] += dx * response[0, 1] + dy * response[0, 2]


@kernel
def _fit_groups(
    planes: np.ndarray,
    kernels: FilterArrays,
    members: GroupArrays,
    starts: np.ndarray,
    counts: np.ndarray,
    patches: np.ndarray,
    plane_of: np.ndarray,
    scratch: Scratch,
) -> None:
    n_planes, channels = len(planes) - 1, len(plane_of)
    for index in range(len(counts)):
        first, last, count = starts[index], starts[index + 1], counts[index]
        top, bottom, left, right = (
            patches[index, 0],
            patches[index, 1],
            patches[index, 2],
            patches[index, 3],
        )
        patch: Bounds = top, bottom, left, right
        group = Group(
            count,
            members.xy[first:last],
            members.centre[first:],
            members.old_xy[first:],
            members.old_amplitudes[first:],
            patch,
        )
        role, step, amplitudes = (
            members.role[first:],
            members.step[first:],
            members.amplitudes[first:],
        )
        to_planes, pull = members.to_planes[first : first + count], members.pull[first:]
        seen, cross = (
            np.empty((count, channels, LANES)),
            np.empty((count, channels, count, 6, LANES)),
        )
        fixed, moving = count * n_planes, count * (n_planes + 2)
        fixed_matrix, fixed_solution = np.empty((fixed, fixed)), np.empty((fixed, 1))
        matrix, solution, previous = (
            np.empty((moving, moving)),
            np.empty((moving, 1)),
            np.empty((count, 2)),
        )
        clear(previous)
        find_runs(planes[-1], top, left, bottom - top, right - left, scratch.runs)

        damping = 1.0
        for attempt in range(_MOST_STEPS + 1):
            look(planes, kernels, group, scratch, attempt > 0, seen, cross, members.visible[first:])
            _solve_amplitudes(seen, cross, to_planes, plane_of, fixed_matrix, fixed_solution)
            for i in range(fixed):
                amplitudes.flat[i] = fixed_solution[i, 0]
            if role[0] != FREE or attempt == _MOST_STEPS:
                break
            _solve_shifts(
                seen, cross, to_planes, pull, amplitudes, role, plane_of, matrix, solution
            )
            shifts = solution.reshape(count, n_planes + 2)
            if _is_last(shifts, members.tolerance[first:]):
                _take_last_step(shifts, plane_of, group, seen, cross, amplitudes, step)
                break
            if _move(shifts, damping, kernels.sigma, group, previous, step):
                damping = max(damping * _DAMPING, _LEAST_DAMPING)
        _report(
            seen,
            cross,
            members,
            first,
            plane_of,
            np.empty((3 * count, 3 * count)),
            np.empty((3 * count, 3 * count)),
        )


def fit_groups(
    planes: np.ndarray, kernels: FilterArrays, members: GroupArrays, starts: np.ndarray
) -> None:
    """Fit each group of rows ``starts[i]:starts[i + 1]``, in which the roles come in the order of their numbers."""
    counts = np.add.reduceat(members.role != REMOVED, starts[:-1])
    low, high = (
        extreme.reduceat(members.centre, starts[:-1]) for extreme in (np.minimum, np.maximum)
    )
    half_y, half_x = kernels.taper_half.max(axis=(0, 1))
    patches = np.column_stack(
        [low[:, 1] - half_y, high[:, 1] + half_y + 1, low[:, 0] - half_x, high[:, 0] + half_x + 1]
    )
    scratch = make_scratch(kernels, np.diff(starts).max(), (high - low).max())
    plane_of = np.repeat(np.arange(len(planes) - 1), kernels.tapers.shape[1])
    _fit_groups(planes, kernels, members, starts, counts, patches, plane_of, scratch)


def awaits_caching() -> bool:
    """Say whether the fit can be kept in the cache, and is not there yet."""
    folder = cache_folder()
    return folder is not None and not any(folder.rglob("fit_solver.*.nbi"))
