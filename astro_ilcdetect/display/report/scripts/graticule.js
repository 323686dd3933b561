"use strict";
// The lines of longitude and latitude on the map, their labels, and the scale bar.

const CELL = 12; // screen pixels: the lines are traced through cells of this size
const MOST_LINES = 6; // of each coordinate
const BAR_LENGTH = 50; // screen pixels, at least
const CLOCK_STEPS = [1, 2, 5, 10, 20, 30].flatMap((step) => [step / 3600, step / 60]);
const DEGREE_STEPS = [1, 2, 5, 10, 15, 30, 60];
const HOUR_STEPS = [1, 2, 4];

/** Return a round step of at least `least`: in seconds or minutes, or else one of `wholeSteps`. */
function sexagesimalStep(least, wholeSteps) {
  if (least < 0.5 / 3600) return roundStep(3600 * least) / 3600;
  const steps = [...CLOCK_STEPS, ...wholeSteps].sort((a, b) => a - b);
  return steps.find((step) => step >= least) ?? steps.at(-1);
}

/** Return the step between the lines of coordinate 0 or 1, and the function that labels one. */
function lineScheme(coordinate, span) {
  const least = span / MOST_LINES;
  const turned = (value) => (coordinate === 0 ? (value + 720) % 360 : value);
  if (!data.sky) return { step: roundStep(Math.max(least, 1)), label: String };
  if (data.sky.frame === "galactic") {
    const step = least > 5 ? sexagesimalStep(least, DEGREE_STEPS) : roundStep(least);
    return { step, label: (value) => `${turned(value).toFixed(decimalsFor(step))}°` };
  }
  const degreesPerUnit = coordinate === 0 ? 15 : 1;
  const step = sexagesimalStep(
    least / degreesPerUnit,
    coordinate === 0 ? HOUR_STEPS : DEGREE_STEPS,
  );
  const label = (value) => {
    const text = sexagesimal(
      turned(value) / degreesPerUnit,
      decimalsFor(3600 * step),
      360 / degreesPerUnit,
    );
    const shortened = step >= 1 / 60 ? text.slice(0, -3) : text;
    return coordinate === 0 ? shortened : signOf(value) + shortened;
  };
  return { step: step * degreesPerUnit, label };
}

/** Return the screen's cells that are wholly on the map, each as four corners {x, y, values}. */
function cellsOnMap(view) {
  const [left, right, bottom, top] = data.map.extent;
  const [x0, y0] = view.toScreen(left, top).map((edge) => Math.max(edge + 0.01, 0));
  const [x1, y1] = view
    .toScreen(right, bottom)
    .map((edge, axis) => Math.min(edge - 0.01, view.size[axis]));
  const ticks = (from, to) => {
    const count = Math.max(Math.ceil((to - from) / CELL), 1);
    return range(count + 1).map((index) => from + ((to - from) * index) / count);
  };
  const corner = (x, y) => {
    const pixel = view.toPixel(x, y);
    const direction = directionAt(...pixel);
    return { x, y, values: data.sky ? direction && lonLatOf(direction) : pixel };
  };
  const lines = ticks(y0, y1).map((y) => ticks(x0, x1).map((x) => corner(x, y)));
  const cells = lines
    .slice(1)
    .flatMap((below, j) =>
      below.slice(1).map((_, i) => [lines[j][i], lines[j][i + 1], below[i + 1], below[i]]),
    );
  return cells.filter((cell) => cell.every(({ values }) => values));
}

/** Return the difference of two values of a coordinate, the short way round for a longitude. */
function offsetFrom(origin, value, coordinate) {
  return data.sky && coordinate === 0 ? ((value - origin + 540) % 360) - 180 : value - origin;
}

/** Return the pieces {level, ends} of the lines of one coordinate, by marching squares. */
function tracedLines(cells, coordinate, step) {
  const pieces = [];
  for (const cell of cells) {
    const first = cell[0].values[coordinate];
    // The nudge keeps a line whole where it runs exactly along the cells' sides.
    const origin = first + 1e-5 * step;
    const values = cell.map(
      (one) => origin + offsetFrom(first, one.values[coordinate], coordinate),
    );
    const low = Math.min(...values);
    const high = Math.max(...values);
    if (data.sky && high - low > 90) continue; // the cell holds a pole
    for (let index = Math.ceil(low / step); index * step <= high; index++) {
      const level = index * step;
      const ends = cell.flatMap((from, side) => {
        const next = (side + 1) % 4;
        if (values[side] < level === values[next] < level) return [];
        const share = (level - values[side]) / (values[next] - values[side]);
        return [
          [from.x + share * (cell[next].x - from.x), from.y + share * (cell[next].y - from.y)],
        ];
      });
      if (ends.length === 2) pieces.push({ level, ends });
    }
  }
  return pieces;
}

function drawLabel(context, text, x, y) {
  context.save();
  Object.assign(context, {
    strokeStyle: "rgba(255, 255, 255, 0.9)",
    lineWidth: 3,
    lineJoin: "round",
  });
  context.strokeText(text, x, y);
  context.fillText(text, x, y);
  context.restore();
}

/** Label each line where it is lowest on the screen, or furthest left, if there is room. */
function labelLines(context, view, pieces, label, taken) {
  const lines = new Map();
  for (const { level, ends } of pieces) {
    const text = label(level);
    if (!lines.has(text)) lines.set(text, []);
    lines.get(text).push(...ends);
  }
  for (const [text, points] of lines) {
    const spanOf = (axis) => {
      const values = points.map((point) => point[axis]);
      return Math.max(...values) - Math.min(...values);
    };
    // On an all-sky map the meridians meet at the bottom, so they are labelled across the middle.
    const labelHeight = data.sky?.mollweide ? view.size[1] / 2 + 16 : view.size[1];
    const cost = spanOf(1) > spanOf(0) ? ([, y]) => Math.abs(y - labelHeight) : ([x]) => x;
    const best = points.reduce((a, b) => (cost(b) < cost(a) ? b : a));
    const width = context.measureText(text).width;
    const x = clamp(best[0] + 2, 2, view.size[0] - width - 2);
    const y = clamp(best[1] - 3, 11, view.size[1] - 3);
    const touches = (other) =>
      Math.abs(other.y - y) < 12 && x < other.end && other.x < x + width + 4;
    if (taken.some(touches)) continue;
    taken.push({ x, y, end: x + width + 4 });
    drawLabel(context, text, x, y);
  }
}

function drawGraticule(context, view) {
  const cells = cellsOnMap(view);
  if (!cells.length) return;
  Object.assign(context, { strokeStyle: "rgba(0, 0, 0, 0.25)", lineWidth: 1, fillStyle: "black" });
  context.font = "11px system-ui, sans-serif";
  const taken = [];
  for (const coordinate of [0, 1]) {
    const origin = cells[cells.length >> 1][0].values[coordinate];
    const offsets = cells
      .flat()
      .map(({ values }) => offsetFrom(origin, values[coordinate], coordinate));
    const span =
      offsets.reduce((a, b) => Math.max(a, b)) - offsets.reduce((a, b) => Math.min(a, b));
    const { step, label } = lineScheme(coordinate, span);
    const pieces = tracedLines(cells, coordinate, step);
    context.beginPath();
    for (const { ends } of pieces) {
      context.moveTo(...ends[0]);
      context.lineTo(...ends[1]);
    }
    context.stroke();
    labelLines(context, view, pieces, label, taken);
  }
}

/** Return the bar's length on the screen and its label, for the scale at the view's centre. */
function scaleBar(view) {
  const unitsPerScreenPixel = (data.sky ? degreesPerPixel(...view.centre) : 1) / view.scale;
  const least = BAR_LENGTH * unitsPerScreenPixel;
  if (!(least > 0)) return null;
  const size = data.sky ? sexagesimalStep(least, DEGREE_STEPS) : roundStep(least);
  const text = data.sky ? angleText(size) : `${size} pixels`;
  return { length: size / unitsPerScreenPixel, text };
}

function drawScaleBar(context, view) {
  const bar = scaleBar(view);
  if (!bar) return;
  const frame = data.sky ? `${FRAME_NAMES[data.sky.frame]} grid` : "";
  const text = `${bar.text}    ${frame}`;
  const width = bar.length + context.measureText(text).width + 16;
  const left = view.size[0] - width;
  context.fillStyle = "rgba(255, 255, 255, 0.85)";
  context.fillRect(left, 0, width, 18);
  context.fillStyle = "black";
  context.fillRect(left + 5, 8, bar.length, 3);
  context.fillText(text, left + bar.length + 10, 13);
}
