"""Gaussian components, seen through beams, on a stamp's Fourier modes: what they leave, and their normal equations.

A component's parameters are one for each of the modes' levers, then its flux in each plane. Complex values are kept as
(real or imaginary part, ..., mode), so that every loop runs over plain numbers.

The derivative by any parameter is the component's profile, times a lever or 1, times a mixture of the planes'
responses. So the products of derivatives follow from those of the responses, and no Jacobian is ever made.
"""

from typing import NamedTuple

import numpy as np

from .elimination import clear
from .jit import helper, inlined, kernel
from .symmetric import dot

_SHIFTS = 2  # the first levers move a component: their derivatives have a factor of -i


class Modes(NamedTuple):
    """The modes of stamps of one size, in units in which each real number is taken to have unit noise."""

    side: int
    cycles: np.ndarray  #: (2, mode): whole waves across the stamp, along x and y
    levers: np.ndarray  #: (lever, mode): kx, ky, -kx² / 2, -kx ky and -ky² / 2, which multiply x, y, xx, xy and yy
    response: np.ndarray  #: (plane, part, whitened plane, mode): what a unit point source at the origin gives
    noise: np.ndarray  #: (whitened plane, whitened plane, mode): the true covariance, which may be below the identity
    products: np.ndarray  #: (2, plane, part, plane, mode): of the responses, plainly and with the noise between them

    @classmethod
    def of(cls, side: int, cycles: np.ndarray, response: np.ndarray, noise: np.ndarray) -> "Modes":
        """Lay them out, given the response as complex (plane, whitened plane, mode)."""
        kx, ky = 2 * np.pi / side * cycles
        levers = np.array([kx, ky, -(kx**2) / 2, -kx * ky, -(ky**2) / 2])
        noisy = np.einsum("wvm,qvm->qwm", noise, response)
        products = np.array([np.einsum("pwm,qwm->pqm", response.conj(), other) for other in (response, noisy)])
        cycles, noise = np.ascontiguousarray(cycles), np.ascontiguousarray(noise)
        return cls(side, cycles, levers, as_parts(response), noise, as_parts(products))


def as_parts(modes: np.ndarray) -> np.ndarray:
    """Turn complex (..., plane, mode) into (..., part, plane, mode)."""
    return np.ascontiguousarray(np.stack([modes.real, modes.imag], axis=-3))


class Room(NamedTuple):
    """Room to work in."""

    phases: np.ndarray
    profiles: np.ndarray  #: (component, part, mode)
    lines: np.ndarray  #: (2, part, mode)
    by_plane: np.ndarray  #: (2, plane, part, mode)


@inlined
def make_room(modes: Modes, count: int) -> Room:
    """Make it for so many components."""
    planes, _, _, size = modes.response.shape
    return Room(
        np.empty((2, modes.side + 1, 2)),
        np.empty((count, 2, size)),
        np.empty((2, 2, size)),
        np.empty((2, planes, 2, size)),
    )


@helper
def _exp(x: float) -> float:
    """Return the exponential to 1e-10, as the 128th power of a series, since the library's does not vectorise."""
    t = (x if x > -40.0 else -40.0) / 128
    value = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720))))))
    for _ in range(7):
        value *= value
    return value


@helper
def _profile(modes: Modes, component: np.ndarray, phases: np.ndarray, real: np.ndarray, imag: np.ndarray) -> None:
    """Fill in the transform of a Gaussian of unit flux, given its (x, y, xx, xy, yy)."""
    half, cycles, levers = modes.side // 2, modes.cycles, modes.levers
    for axis in range(2):
        angle = -2 * np.pi / modes.side * component[axis]
        step_cos, step_sin, cos, sin = np.cos(angle), np.sin(angle), 1.0, 0.0
        for i in range(half + 1):
            phases[axis, half + i, 0] = phases[axis, half - i, 0] = cos
            phases[axis, half + i, 1], phases[axis, half - i, 1] = sin, -sin
            cos, sin = cos * step_cos - sin * step_sin, sin * step_cos + cos * step_sin
    for m in range(len(real)):
        by_x, by_y = phases[0, np.uint64(half + cycles[0, m])], phases[1, np.uint64(half + cycles[1, m])]
        real[m], imag[m] = by_x[0] * by_y[0] - by_x[1] * by_y[1], by_x[0] * by_y[1] + by_x[1] * by_y[0]
    xx, xy, yy = component[2], component[3], component[4]
    for m in range(len(real) if xx or yy else 0):
        size = _exp(xx * levers[2, m] + xy * levers[3, m] + yy * levers[4, m])
        real[m] *= size
        imag[m] *= size


@helper
def _add_scaled(factor: float, values: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.size):
        out.flat[i] += factor * values.flat[i]


@helper
def subtract_model(modes: Modes, data: np.ndarray, parameters: np.ndarray, room: Room, left: np.ndarray) -> float:
    """Fill in the components' profiles, and the data less the model. Returns its χ²."""
    (_, planes, size), signal, chi2 = data.shape, room.lines[0], 0.0
    for c in range(len(parameters)):
        _profile(modes, parameters[c], room.phases, room.profiles[c, 0], room.profiles[c, 1])
    for i in range(data.size):
        left.flat[i] = data.flat[i]
    for plane in range(planes):
        clear(signal)
        for c in range(len(parameters)):
            _add_scaled(parameters[c, len(modes.levers) + plane], room.profiles[c], signal)
        response = modes.response[plane]
        for w in range(planes):
            for m in range(size):
                left[0, w, m] -= response[0, w, m] * signal[0, m] - response[1, w, m] * signal[1, m]
                left[1, w, m] -= response[0, w, m] * signal[1, m] + response[1, w, m] * signal[0, m]
    for i in range(left.size):
        chi2 += left.flat[i] ** 2
    return chi2


@helper
def _times_conjugate(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    """Fill a line with the conjugate of the first times the second."""
    for m in range(out.shape[1]):
        out[0, m] = first[0, m] * second[0, m] + first[1, m] * second[1, m]
        out[1, m] = first[0, m] * second[1, m] - first[1, m] * second[0, m]


@helper
def _on_lever(levers: np.ndarray, lever: int, line: np.ndarray, sign: float) -> float:
    """Sum the real part of a line times a derivative's factor; or, with a ``sign`` of -1, times its conjugate."""
    return sign * dot(levers[lever], line[1]) if lever < _SHIFTS else dot(levers[lever], line[0])


@helper
def _on_levers(levers: np.ndarray, first: int, second: int, line: np.ndarray) -> float:
    """Sum the real part of a line times the conjugate of one derivative's factor, and another's factor."""
    turns = (second < _SHIFTS) - (first < _SHIFTS)
    values, total = line[abs(turns)], 0.0
    for m in range(len(values)):
        total += levers[first, m] * levers[second, m] * values[m]
    return -total if turns < 0 else total


@helper
def fill_gradient(
    modes: Modes, left: np.ndarray, parameters: np.ndarray, rows: np.ndarray, room: Room, out: np.ndarray
) -> None:
    """Multiply what `subtract_model` left by each derivative. ``rows`` number the free parameters; others are -1."""
    (_, planes, size), fluxes, seen = left.shape, len(modes.levers), room.by_plane[0]
    clear(seen)
    for plane in range(planes):
        response, line = modes.response[plane], seen[plane]
        for w in range(planes):
            for m in range(size):
                line[0, m] += response[0, w, m] * left[0, w, m] + response[1, w, m] * left[1, w, m]
                line[1, m] += response[0, w, m] * left[1, w, m] - response[1, w, m] * left[0, w, m]
    mixed, moved = room.lines[0], room.lines[1]
    for c in range(len(parameters)):
        profile = room.profiles[c]
        clear(mixed)
        for plane in range(planes):
            _add_scaled(parameters[c, fluxes + plane], seen[plane], mixed)
            if rows[c, fluxes + plane] >= 0:
                out[rows[c, fluxes + plane]] = dot(profile[0], seen[plane, 0]) + dot(profile[1], seen[plane, 1])
        _times_conjugate(profile, mixed, moved)
        for lever in range(fluxes):
            if rows[c, lever] >= 0:
                out[rows[c, lever]] = _on_lever(modes.levers, lever, moved, -1.0)


@helper
def _put(out: np.ndarray, row: int, column: int, value: float) -> None:
    if row >= 0 and column >= 0:
        out[row, column] = out[column, row] = value


@helper
def _spread_product(
    overlap: np.ndarray,
    real: np.ndarray,
    imag: np.ndarray,
    fluxes: tuple[float, float],
    own: np.ndarray,
    other: np.ndarray,
) -> float:
    """Multiply an overlap by two responses' product. Add that, times each flux, to the other's line, and sum it."""
    total = 0.0
    for m in range(len(real)):
        a, b = overlap[0, m] * real[m] - overlap[1, m] * imag[m], overlap[0, m] * imag[m] + overlap[1, m] * real[m]
        own[0, m] += fluxes[1] * a
        own[1, m] += fluxes[1] * b
        other[0, m] += fluxes[0] * a
        other[1, m] += fluxes[0] * b
        total += a
    return total


@helper
def _fill_block(
    products: np.ndarray,
    levers: np.ndarray,
    parameters: np.ndarray,
    rows: np.ndarray,
    c: int,
    d: int,
    room: Room,
    out: np.ndarray,
) -> None:
    """Multiply each derivative of component ``c`` by each of component ``d``."""
    planes, fluxes, overlap, both = len(products), len(levers), room.lines[0], room.lines[1]
    # A unit flux of one component, in each plane, times the whole of the other.
    of_c, of_d = room.by_plane[0], room.by_plane[1]
    _times_conjugate(room.profiles[c], room.profiles[d], overlap)
    clear(room.by_plane)
    clear(both)
    for p in range(planes):
        flux, row = parameters[c, fluxes + p], rows[c, fluxes + p]
        for q in range(planes if flux or row >= 0 else 0):
            other_flux, column = parameters[d, fluxes + q], rows[d, fluxes + q]
            if other_flux or column >= 0:
                real, imag = products[p, 0, q], products[p, 1, q]
                _put(out, row, column, _spread_product(overlap, real, imag, (flux, other_flux), of_c[p], of_d[q]))
        _add_scaled(flux, of_c[p], both)
    for lever in range(fluxes):
        for p in range(planes):
            if rows[d, lever] >= 0 and rows[c, fluxes + p] >= 0:
                _put(out, rows[c, fluxes + p], rows[d, lever], _on_lever(levers, lever, of_c[p], 1.0))
            if rows[c, lever] >= 0 and rows[d, fluxes + p] >= 0 and c != d:
                _put(out, rows[c, lever], rows[d, fluxes + p], _on_lever(levers, lever, of_d[p], -1.0))
        for other in range(lever + 1 if c == d else fluxes):
            if rows[c, lever] >= 0 and rows[d, other] >= 0:
                _put(out, rows[c, lever], rows[d, other], _on_levers(levers, lever, other, both))


@helper
def fill_products(
    products: np.ndarray, levers: np.ndarray, parameters: np.ndarray, rows: np.ndarray, room: Room, out: np.ndarray
) -> None:
    """Multiply the derivatives by one another, given one set of the responses' ``products``, and the profiles."""
    for c in range(len(parameters)):
        for d in range(c + 1):
            _fill_block(products, levers, parameters, rows, c, d, room, out)


@helper
def number_rows(free: np.ndarray, rows: np.ndarray) -> int:
    """Give each free parameter a number, and the others -1. Returns how many are free."""
    count = 0
    for i in range(free.size):
        rows.flat[i] = count if free.flat[i] else -1
        count += free.flat[i]
    return count


@kernel
def normal_equations(
    modes: Modes, data: np.ndarray, parameters: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return JᵀJ, JᵀNJ and Jᵀr, for the Jacobian J, the noise's covariance N, and the residual r."""
    room, rows, left = make_room(modes, len(parameters)), np.empty(free.shape, np.int64), np.empty(data.shape)
    count = number_rows(free, rows)
    matrices, gradient = np.empty((2, count, count)), np.empty(count)
    subtract_model(modes, data, parameters, room, left)
    fill_gradient(modes, left, parameters, rows, room, gradient)
    for which in range(2):
        fill_products(modes.products[which], modes.levers, parameters, rows, room, matrices[which])
    return matrices[0], matrices[1], gradient
