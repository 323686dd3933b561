"use strict";
// The chosen row's flux against frequency or wavelength.

const SVG = "http://www.w3.org/2000/svg";
const PLOT = { width: 400, height: 150, left: 58, right: 392, top: 8, bottom: 118 };
const NOISY = 3; // an undetected band with so many times the median error may run off the axes
const LABEL_ROOM = 36; // between the labels of two bands

function svgElement(tag, attributes, text = "") {
  const made = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

/** Return the ends of the flux axis, and the step between its ticks. */
function fluxAxis(points) {
  const errors = points.map((point) => point.error).sort((a, b) => a - b);
  const median = errors[(errors.length - 1) >> 1];
  const useful = points.filter(
    ({ flux, error }) => error <= NOISY * median || Math.abs(flux) > NOISY * error,
  );
  const low = Math.min(0, ...useful.map(({ flux, error }) => flux - error));
  const high = Math.max(0, ...useful.map(({ flux, error }) => flux + error));
  const step = roundStep((high - low || 1) / 5);
  return {
    low: step * Math.floor(low / step),
    high: step * Math.ceil((high || step) / step),
    step,
  };
}

function showSpectrum(row) {
  const { axis, axisLabel, fluxLabel, fluxes, errors, names } = rows.bands;
  const points = names
    .map((_, band) => ({
      x: axis.length ? Math.log(axis[band]) : band,
      tick: axis.length ? rounded(axis[band], 4) : band + 1,
      flux: fluxes[row][band],
      error: errors[row][band],
    }))
    .filter(({ flux, error }) => flux !== null && error !== null)
    .sort((a, b) => a.x - b.x);
  byId("spectrum").replaceChildren();
  if (points.length < 2) return;

  const { width, height, left, right, top, bottom } = PLOT;
  const { low, high, step } = fluxAxis(points);
  const span = points.at(-1).x - points[0].x || 1;
  const toX = (x) => left + 14 + ((right - left - 28) * (x - points[0].x)) / span;
  const toY = (flux) => bottom - ((bottom - top) * (clamp(flux, low, high) - low)) / (high - low);

  const svg = svgElement("svg", {
    viewBox: `0 0 ${width} ${height}`,
    role: "img",
    "aria-label": "The spectrum",
  });
  const line = (x1, y1, x2, y2, stroke) =>
    svg.append(svgElement("line", { x1, y1, x2, y2, stroke }));
  const text = (words, attributes) =>
    svg.append(svgElement("text", { "text-anchor": "middle", ...attributes }, words));

  for (let tick = Math.round(low / step); tick <= Math.round(high / step); tick++) {
    const y = toY(tick * step);
    line(left, y, right, y, tick === 0 ? "#777" : "#e3e6ea");
    text(rounded(tick * step), { x: left - 4, y: y + 4, "text-anchor": "end" });
  }
  text(fluxLabel, { transform: `translate(10 ${(top + bottom) / 2}) rotate(-90)` });
  text(axisLabel, { x: (left + right) / 2, y: height - 3 });

  let lastLabel = -Infinity;
  for (const { x, tick, flux, error } of points) {
    line(toX(x), toY(flux - error), toX(x), toY(flux + error), "#0072b2");
    svg.append(fluxMarker(toX(x), toY(flux), Math.sign(flux - clamp(flux, low, high))));
    if (toX(x) - lastLabel < LABEL_ROOM) continue;
    lastLabel = toX(x);
    line(lastLabel, bottom, lastLabel, bottom + 4, "#777");
    text(tick, { x: lastLabel, y: bottom + 15 });
  }
  byId("spectrum").append(svg);
}

/** Return a dot; or, for a flux off the scale, a triangle that points up (1) or down (-1). */
function fluxMarker(x, y, beyond) {
  if (!beyond) return svgElement("circle", { cx: x, cy: y, r: 3.5, fill: "#0072b2" });
  const points = `${x},${y} ${x - 5},${y + 9 * beyond} ${x + 5},${y + 9 * beyond}`;
  const triangle = svgElement("polygon", { points, fill: "white", stroke: "#0072b2" });
  triangle.append(svgElement("title", {}, "Off the scale"));
  return triangle;
}
