"use strict";
// Users' text reaches the page only through textContent, so it can never become markup.

const catalogue = JSON.parse(document.getElementById("catalogue").textContent);
const { headings, rows, places, bands } = catalogue;
const PAGE = 200; // rows in the table at once
const FLAGS = headings.length - 1;
const SIGNIFICANCE = catalogue.firstBand - 1;
const state = { shown: [], start: 0, sortBy: null, direction: 1, chosen: null };

const byId = (id) => document.getElementById(id);

function element(tag, text = "") {
  const made = document.createElement(tag);
  made.textContent = text;
  return made;
}

function shape(tag, attributes, text = "") {
  const made = document.createElementNS(byId("map").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

// ---- The map

const map = byId("map");
const view = map.viewBox.baseVal;
const whole = { x: 0, y: 0, width: view.width, height: view.height };
const onMap = ([x, y]) => ({ cx: x + 0.5, cy: whole.height - y - 0.5 });

const markers = places.map((place, row) => {
  if (!place) return null;
  const marker = shape("circle", { ...onMap(place), r: catalogue.radius });
  marker.classList.toggle("flagged", rows[row][FLAGS] !== "");
  marker.append(shape("title", {}, rows[row][0]));
  marker.addEventListener("click", () => choose(row, true));
  return marker;
});
// The strongest are drawn last, so that they are on top.
for (const marker of [...markers].reverse()) if (marker) byId("markers").append(marker);

function centreOn(x, y, width) {
  const height = (width * whole.height) / whole.width;
  Object.assign(view, { x: x - width / 2, y: y - height / 2, width, height });
}

function zoom(factor) {
  const width = Math.min(view.width / factor, whole.width);
  const place = factor > 1 && places[state.chosen];
  if (width === whole.width) Object.assign(view, whole);
  else if (place) centreOn(onMap(place).cx, onMap(place).cy, width);
  else centreOn(view.x + view.width / 2, view.y + view.height / 2, width);
}

byId("zoom-in").addEventListener("click", () => zoom(2));
byId("zoom-out").addEventListener("click", () => zoom(0.5));
byId("zoom-all").addEventListener("click", () => Object.assign(view, whole));
map.addEventListener("pointermove", (event) => {
  if (event.buttons !== 1) return;
  const scale = map.getScreenCTM().a;
  view.x -= event.movementX / scale;
  view.y -= event.movementY / scale;
});

// ---- The table

function sortKey(text, column) {
  if (column === 0 || column === FLAGS || headings[column] === "class") return text;
  if (text === "point") return 0;
  return parseFloat(text.replaceAll(":", "")); // sexagesimal digits sort as one number
}

function sorted(shown) {
  const keys = rows.map((cells) => sortKey(cells[state.sortBy], state.sortBy));
  const missing = (row) => Number.isNaN(keys[row]);
  const order = (a, b) => (keys[a] > keys[b]) - (keys[a] < keys[b]);
  return shown.sort((a, b) => missing(a) - missing(b) || state.direction * order(a, b));
}

function select() {
  const words = byId("filter").value.toLowerCase();
  const least = parseFloat(byId("least").value);
  const passes = rows.map(
    (cells) =>
      cells.join(" ").toLowerCase().includes(words) &&
      (Number.isNaN(least) || parseFloat(cells[SIGNIFICANCE]) >= least) &&
      !(byId("only-clean").checked && cells[FLAGS]),
  );
  markers.forEach((marker, row) => marker?.classList.toggle("hidden", !passes[row]));
  const shown = [...rows.keys()].filter((row) => passes[row]);
  state.shown = state.sortBy === null ? shown : sorted(shown);
  showPage(0);
}

function tableRow(row) {
  const line = element("tr");
  line.append(...rows[row].map((text) => element("td", text)));
  line.dataset.row = row;
  line.tabIndex = 0;
  line.classList.toggle("chosen", row === state.chosen);
  line.addEventListener("click", () => choose(row, false));
  line.addEventListener("keydown", (event) => event.key === "Enter" && choose(row, false));
  return line;
}

function showPage(start) {
  const page = state.shown.slice(start, start + PAGE);
  state.start = start;
  byId("sources").tBodies[0].replaceChildren(...page.map(tableRow));
  byId("previous").disabled = start === 0;
  byId("next").disabled = start + PAGE >= state.shown.length;
  byId("count").textContent = `Rows ${page.length ? start + 1 : 0} to ${start + page.length} of ${state.shown.length}`;
}

function sortBy(column) {
  state.direction = state.sortBy === column ? -state.direction : 1;
  state.sortBy = column;
  for (const cell of headingCells) cell.removeAttribute("aria-sort");
  headingCells[column].setAttribute("aria-sort", state.direction > 0 ? "ascending" : "descending");
  select();
}

const headingCells = headings.map((heading, column) => {
  const cell = element("th", heading);
  cell.tabIndex = 0;
  cell.addEventListener("click", () => sortBy(column));
  cell.addEventListener("keydown", (event) => event.key === "Enter" && sortBy(column));
  return cell;
});
byId("sources").tHead.insertRow().append(...headingCells);
for (const id of ["filter", "least", "only-clean"]) byId(id).addEventListener("input", select);
byId("previous").addEventListener("click", () => showPage(state.start - PAGE));
byId("next").addEventListener("click", () => showPage(state.start + PAGE));

// ---- One source

function canvasOf(levels, side) {
  const canvas = Object.assign(element("canvas"), { width: side, height: side });
  const image = new ImageData(side, side);
  levels.forEach((level, pixel) => image.data.set([...catalogue.colours[level], 255], 4 * pixel));
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

function showStamps(stamp) {
  const grid = byId("stamps");
  grid.replaceChildren();
  byId("stamp-note").textContent = stamp
    ? `Each picture spans ± the number under it (${catalogue.mapUnit || "the maps' unit"}), less a sloping background.`
    : `Stamps are kept only for the ${Object.keys(catalogue.stamps).length} strongest rows.`;
  if (!stamp) return;
  const levels = Uint8Array.from(atob(stamp.pixels), (letter) => letter.charCodeAt(0));
  const area = stamp.side ** 2;
  grid.style.gridTemplateColumns = `max-content repeat(${bands.length}, minmax(60px, 100px))`;
  grid.append(element("span"), ...bands.map((band) => element("b", band)));
  ["Data", "Model", "Residual"].forEach((kind, index) => {
    grid.append(element("b", kind));
    bands.forEach((_, band) => {
      const start = (index * bands.length + band) * area;
      const cell = element("div");
      cell.append(canvasOf(levels.subarray(start, start + area), stamp.side), stamp.limits[index][band]);
      grid.append(cell);
    });
  });
}

function showSpectrum(cells) {
  byId("spectrum").replaceChildren();
  const points = bands
    .map((_, band) => {
      const [flux, error] = cells[catalogue.firstBand + band].split("±").map(parseFloat);
      return { band, flux, error, x: catalogue.ghz.length ? Math.log(catalogue.ghz[band]) : band };
    })
    .filter((point) => Number.isFinite(point.flux));
  if (points.length < 2) return;

  // The noisiest bands may run off the axes; the useful ones set the scale.
  const typical = points.map((point) => point.error).sort((a, b) => a - b)[(points.length - 1) >> 1];
  const useful = points.filter((point) => point.error <= 3 * typical);
  const low = Math.min(0, ...useful.map((point) => point.flux - point.error));
  const high = Math.max(0, ...useful.map((point) => point.flux + point.error));
  const [first, last] = [Math.min, Math.max].map((pick) => pick(...points.map((point) => point.x)));
  const toX = (x) => 90 + (320 * (x - first)) / (last - first || 1);
  const toY = (flux) => Math.min(Math.max(135 - (110 * (flux - low)) / (high - low || 1), 4), 146);

  const svg = shape("svg", { viewBox: "0 0 440 180", role: "img", "aria-label": "The spectrum" });
  const label = (x, y, text, anchor) => svg.append(shape("text", { x, y, "text-anchor": anchor }, text));
  svg.append(shape("line", { x1: 70, x2: 430, y1: toY(0), y2: toY(0), stroke: "#aaa" }));
  label(64, toY(0) + 4, "0", "end");
  for (const end of [low, high]) if (Math.abs(toY(end) - toY(0)) > 14) label(64, toY(end) + 4, +end.toPrecision(3), "end");
  label(0, 12, catalogue.fluxUnit, "start");
  label(250, 177, catalogue.ghz.length ? "Frequency (GHz)" : "Band", "middle");
  let labelled = -Infinity;
  for (const { band, flux, error, x } of points) {
    svg.append(shape("line", { x1: toX(x), x2: toX(x), y1: toY(flux - error), y2: toY(flux + error), stroke: "#0072b2" }));
    if (toY(flux) > 4 && toY(flux) < 146) svg.append(shape("circle", { cx: toX(x), cy: toY(flux), r: 3.5, fill: "#0072b2" }));
    if (Math.abs(toX(x) - labelled) < 36) continue;
    labelled = toX(x);
    label(labelled, 161, catalogue.ghz.length ? +catalogue.ghz[band].toPrecision(4) : band + 1, "middle");
  }
  byId("spectrum").append(svg);
}

function choose(row, fromMap) {
  const cells = rows[row];
  markers[state.chosen]?.classList.remove("chosen");
  markers[row]?.classList.add("chosen");
  state.chosen = row;
  if (fromMap) showPage(PAGE * Math.floor(Math.max(state.shown.indexOf(row), 0) / PAGE));
  else if (places[row] && view.width < whole.width) centreOn(onMap(places[row]).cx, onMap(places[row]).cy, view.width);
  for (const line of byId("sources").tBodies[0].rows) {
    line.classList.toggle("chosen", Number(line.dataset.row) === row);
    if (fromMap && line.classList.contains("chosen")) byId("sources").parentElement.scrollTop = line.offsetTop - 60;
  }

  const isFlux = (column) => column >= catalogue.firstBand && column < catalogue.firstBand + bands.length;
  const facts = headings.map((heading, column) => `${heading}: ${cells[column] || "none"}`);
  byId("source-name").textContent = cells[0];
  byId("source-facts").textContent = facts.filter((_, column) => column > 0 && !isFlux(column)).join(" · ");
  showStamps(catalogue.stamps[row]);
  showSpectrum(cells);
}

select();
if (rows.length) choose(0, false);
