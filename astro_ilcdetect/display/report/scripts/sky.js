"use strict";
// Where the map's pixels are on the sky. A direction is a unit vector in the page's own frame,
// which is Galactic for Galactic maps and ICRS for all others.

const DEGREE = Math.PI / 180;
const FRAME_NAMES = { icrs: "ICRS", galactic: "Galactic" };

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const rotated = (matrix, vector) => matrix.map((line) => dot(line, vector));
const transposed = (matrix) => range(3).map((column) => matrix.map((line) => line[column]));

function directionOf(lon, lat) {
  const radius = Math.cos(lat * DEGREE);
  return [radius * Math.cos(lon * DEGREE), radius * Math.sin(lon * DEGREE), Math.sin(lat * DEGREE)];
}

function lonLatOf([x, y, z]) {
  return [(Math.atan2(y, x) / DEGREE + 360) % 360, Math.atan2(z, Math.hypot(x, y)) / DEGREE];
}

/** Return the degrees between two directions. The chord keeps its precision at small angles. */
function separation(a, b) {
  const chord = Math.hypot(a[0] - b[0], a[1] - b[1], a[2] - b[2]);
  return (2 * Math.asin(Math.min(chord / 2, 1))) / DEGREE;
}

function changeFrame(direction, from, to) {
  if (from === to) return direction;
  return rotated(
    to === "galactic" ? data.sky.toGalactic : transposed(data.sky.toGalactic),
    direction,
  );
}

/** Return the function that gives a pixel's direction in Mollweide's projection. */
function mollweideProjection({ centre, degreesPerPixel, rotation }) {
  return (x, y) => {
    const east = (centre[0] - x) * degreesPerPixel;
    const north = (y - centre[1]) * degreesPerPixel;
    const gamma = Math.asin((north * DEGREE) / Math.SQRT2);
    const lon = (Math.PI * east) / (2 * Math.SQRT2 * Math.cos(gamma));
    const lat = Math.asin((2 * gamma + Math.sin(2 * gamma)) / Math.PI) / DEGREE;
    return Math.abs(lon) <= 180 ? rotated(rotation, directionOf(lon, lat)) : null;
  };
}

/** Return the function that gives a pixel's direction by interpolation in a mesh. */
function meshProjection(mesh) {
  const nodes = new Float64Array(bytesOf(mesh.directions).buffer);
  const useless = new Set(mesh.uselessCells);
  const [left, right, bottom, top] = data.map.extent;
  return (x, y) => {
    if (!(x >= left && x <= right && y >= bottom && y <= top)) return null;
    const across = (mesh.columns * (x - left)) / (right - left);
    const up = (mesh.rows * (y - bottom)) / (top - bottom);
    const column = Math.min(Math.floor(across), mesh.columns - 1);
    const line = Math.min(Math.floor(up), mesh.rows - 1);
    if (useless.has(line * mesh.columns + column)) return null;

    const vector = [0, 1, 2].map((axis) => {
      const node = (dx, dy) => nodes[3 * ((line + dy) * (mesh.columns + 1) + column + dx) + axis];
      const alongX = (dy) => node(0, dy) + (across - column) * (node(1, dy) - node(0, dy));
      return alongX(0) + (up - line) * (alongX(1) - alongX(0));
    });
    const length = Math.hypot(...vector);
    return vector.map((part) => part / length);
  };
}

/** Return the direction of a pixel, or null if it is not on the sky. */
const directionAt = (() => {
  if (!data.sky) return () => null;
  return data.sky.mesh ? meshProjection(data.sky.mesh) : mollweideProjection(data.sky.mollweide);
})();

/** Return the [x, y] of a direction, or null if the map does not show it. */
function pixelOf(direction) {
  const [left, right, bottom, top] = data.map.extent;
  const trial = (x, y) => {
    const there = directionAt(x, y);
    return { x, y, distance: there ? separation(there, direction) : 360 };
  };
  const around = ({ x, y }, width, height, count) => {
    const offsets = range(count).map((index) => index / (count - 1) - 0.5);
    const trials = offsets.flatMap((u) => offsets.map((v) => trial(x + u * width, y + v * height)));
    return trials.sort((a, b) => a.distance - b.distance);
  };

  // Close in from the best few points of a coarse grid: the two rims of an all-sky map are
  // neighbours on the sky, so the very best may be on the wrong one.
  const middle = { x: (left + right) / 2, y: (bottom + top) / 2 };
  const starts = around(middle, right - left, top - bottom, 65).slice(0, 8);
  const ends = starts.map((best) => {
    for (let width = Math.max(right - left, top - bottom) / 8; width > 0.01; width *= 0.7) {
      best = around(best, width, width, 9)[0];
    }
    return best;
  });
  const best = ends.sort((a, b) => a.distance - b.distance)[0];
  return best.distance < degreesPerPixel(best.x, best.y) ? [best.x, best.y] : null;
}

/** Return the width of a pixel, in degrees; NaN off the sky. */
function degreesPerPixel(x, y) {
  const [before, here, after] = [x - 1, x, x + 1].map((place) => directionAt(place, y));
  return here && (before || after) ? separation(here, before ?? after) : NaN;
}

// ---- Angles as text

function angleText(degrees, digits = 2) {
  if (degrees >= 1) return `${rounded(degrees, digits)}°`;
  if (degrees >= 1 / 60) return `${rounded(60 * degrees, digits)}′`;
  return `${rounded(3600 * degrees, digits)}″`;
}

/** Write hours or degrees as 12:34:56.7. It rounds first, so that no field reads 60. */
function sexagesimal(value, decimals, turn = Infinity) {
  const ticksPerSecond = 10 ** decimals;
  const ticks =
    Math.round(Math.abs(value) * 3600 * ticksPerSecond) % (turn * 3600 * ticksPerSecond);
  const minutes = Math.floor(ticks / ticksPerSecond / 60);
  const seconds = (ticks / ticksPerSecond - 60 * minutes).toFixed(decimals);
  const fields = [Math.floor(minutes / 60), minutes % 60].map((one) =>
    String(one).padStart(2, "0"),
  );
  return [...fields, seconds.padStart(decimals ? decimals + 3 : 2, "0")].join(":");
}

const signOf = (value) => (value < 0 ? "-" : "+");
const decimalsFor = (step) => clamp(Math.ceil(-Math.log10(step) - 1e-9), 0, 9);

/** Write a direction in a frame, with enough digits to show steps of `step` degrees. */
function positionText(direction, frame, step) {
  const [lon, lat] = lonLatOf(changeFrame(direction, data.sky.frame, frame));
  if (frame === "galactic") {
    const decimals = decimalsFor(step);
    return `${lon.toFixed(decimals)} ${signOf(lat)}${Math.abs(lat).toFixed(decimals)}`;
  }
  const ra = sexagesimal(lon / 15, decimalsFor(240 * step), 24);
  return `${ra} ${signOf(lat)}${sexagesimal(lat, decimalsFor(3600 * step))}`;
}

/** The direction of each row; null for one that has none. */
const rowDirections = (() => {
  if (!data.sky || !rows.count) return [];
  const [lons, lats] = columnsOf("position").map((column) => column.values);
  return lons.map((lon, row) => (lon === null ? null : directionOf(lon, lats[row])));
})();
