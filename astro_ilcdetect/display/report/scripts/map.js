"use strict";
// The significance map, with the rows on it. Its pixels count from the bottom left, as in FITS.

const POINT_RADIUS = 3.5; // screen pixels: no marker is smaller
const CLICK_REACH = 25; // screen pixels, within which a click picks a row
const DRAG_START = 4; // screen pixels, beyond which a press is a drag and not a click
const CLOSEST_VIEW = 4; // beams across the map, when it is zoomed in fully
const ROW_VIEW = 30; // beams across the map, when it is zoomed to a row
const ZOOM_PER_WHEEL_PIXEL = 0.003;

/** Which part of the map is on the screen. */
class Viewport {
  size = [1, 1]; // of the canvas, in screen pixels
  centre = [0, 0]; // in the map's pixels
  zoom = 1; // 1 shows the whole map

  get scale() {
    const [left, right, bottom, top] = data.map.extent;
    return this.zoom * Math.min(this.size[0] / (right - left), this.size[1] / (top - bottom));
  }

  toScreen(x, y) {
    const { size, centre, scale } = this;
    return [size[0] / 2 + (x - centre[0]) * scale, size[1] / 2 - (y - centre[1]) * scale];
  }

  toPixel(x, y) {
    const { size, centre, scale } = this;
    return [centre[0] + (x - size[0] / 2) / scale, centre[1] - (y - size[1] / 2) / scale];
  }

  /** Return the zoom at which the view is so many beams across. */
  zoomFor(beams) {
    const scale = Math.min(...this.size) / (beams * Math.max(data.map.beam, 2));
    return Math.max((this.zoom * scale) / this.scale, 1);
  }

  /** Move to a centre, or as near to it as keeps the map in view. */
  moveTo(centre) {
    const [left, right, bottom, top] = data.map.extent;
    // The whole map stays in the middle. Zoomed in, the centre may go almost to an edge.
    const within = (value, low, high) => {
      const margin = (high - low) / 2 / this.zoom ** 2;
      return clamp(value, low + margin, high - margin);
    };
    this.centre = [within(centre[0], left, right), within(centre[1], bottom, top)];
  }

  /** Zoom by a factor, keeping in place what is under a point of the screen. */
  zoomAbout(factor, point = this.size.map((side) => side / 2)) {
    const before = this.toPixel(...point);
    this.zoom = clamp(this.zoom * factor, 1, this.zoomFor(CLOSEST_VIEW));
    const after = this.toPixel(...point);
    this.moveTo(this.centre.map((value, axis) => value + before[axis] - after[axis]));
  }

  shows([x, y], margin = 0) {
    return x >= -margin && y >= -margin && x <= this.size[0] + margin && y <= this.size[1] + margin;
  }
}

class SkyMap {
  view = new Viewport();
  shown = []; // the rows that pass the filters
  chosen = null;
  target = null; // the pixel of a position that was typed
  #canvas = byId("map");
  #levels = bytesOf(data.map.levels);
  #picture = canvasOf(this.#levels, data.map.width);
  #isDrawPending = false;

  /** `onPick` is called with the row that a click picks. */
  constructor(onPick) {
    this.#resize();
    new ResizeObserver(() => this.#resize()).observe(this.#canvas);
    this.#listenToPointer(onPick);
    byId("zoom-in").addEventListener("click", () => this.#zoom(2));
    byId("zoom-out").addEventListener("click", () => this.#zoom(0.5));
    byId("zoom-all").addEventListener("click", () => this.#zoom(0));
    byId("zoom-row").addEventListener("click", () => this.zoomTo(rows.places[this.chosen]));
  }

  /** Mark a row, and bring it into view if it is not. */
  choose(row) {
    this.chosen = row;
    const place = rows.places[row];
    if (place[0] !== null && !this.view.shows(this.view.toScreen(...place), -10))
      this.view.moveTo(place);
    this.redraw();
  }

  zoomTo(place) {
    if (!place || place[0] === null) return;
    this.view.zoom = Math.max(this.view.zoom, this.view.zoomFor(ROW_VIEW));
    this.view.moveTo(place);
    this.redraw();
  }

  /** Return the map's value at a pixel as text; "" if the picture is too coarse to say. */
  significanceText(x, y) {
    const [left, right, bottom, top] = data.map.extent;
    const { width, height, saturated, showsEveryPixel } = data.map;
    const column = Math.floor((width * (x - left)) / (right - left));
    const line = Math.floor((height * (top - y)) / (top - bottom));
    if (!showsEveryPixel || column < 0 || column >= width || line < 0 || line >= height) return "";
    const level = this.#levels[line * width + column];
    if (level === BLANK_LEVEL) return "no data";
    if (level === 0) return `below -${saturated}σ`;
    if (level === 2 * ZERO_LEVEL) return `over ${saturated}σ`;
    return `${(saturated * (level / ZERO_LEVEL - 1)).toFixed(1)}σ`;
  }

  redraw() {
    if (this.#isDrawPending) return;
    this.#isDrawPending = true;
    requestAnimationFrame(() => {
      this.#isDrawPending = false;
      this.#draw();
    });
  }

  #resize() {
    const { width, height } = this.#canvas.getBoundingClientRect();
    this.view.size = [width, height];
    this.#canvas.width = Math.round(width * devicePixelRatio);
    this.#canvas.height = Math.round(height * devicePixelRatio);
    this.view.moveTo(this.view.centre);
    this.#draw();
  }

  #zoom(factor, point) {
    this.view.zoomAbout(factor, point);
    this.redraw();
  }

  #listenToPointer(onPick) {
    const canvas = this.#canvas;
    const pointOf = (event) => {
      const { left, top } = canvas.getBoundingClientRect();
      return [event.clientX - left, event.clientY - top];
    };
    let press = null;
    canvas.addEventListener("pointerdown", (event) => {
      if (event.button !== 0) return;
      canvas.setPointerCapture(event.pointerId);
      press = { point: pointOf(event), centre: this.view.centre, isDrag: false };
    });
    canvas.addEventListener("pointermove", (event) => {
      const point = pointOf(event);
      if (press) this.#drag(press, point);
      this.#showCursor(...this.view.toPixel(...point));
    });
    canvas.addEventListener("pointerup", (event) => {
      const row = press && !press.isDrag ? this.#nearestRow(pointOf(event)) : null;
      press = null;
      if (row !== null) onPick(row);
    });
    canvas.addEventListener("pointercancel", () => (press = null));
    canvas.addEventListener(
      "wheel",
      (event) => {
        // With the whole map in view, the wheel goes on to scroll down the page.
        if (this.view.zoom === 1 && event.deltaY > 0) return;
        event.preventDefault();
        const pixels =
          event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? event.deltaY : 30 * event.deltaY;
        this.#zoom(Math.exp(-ZOOM_PER_WHEEL_PIXEL * pixels), pointOf(event));
      },
      { passive: false },
    );
  }

  #drag(press, point) {
    const right = point[0] - press.point[0];
    const down = point[1] - press.point[1];
    press.isDrag ||= Math.hypot(right, down) > DRAG_START;
    if (!press.isDrag) return;
    const { scale } = this.view;
    this.view.moveTo([press.centre[0] - right / scale, press.centre[1] + down / scale]);
    this.redraw();
  }

  #nearestRow(point) {
    let nearest = null;
    let least = Infinity;
    for (const row of this.shown) {
      if (rows.places[row][0] === null) continue;
      const [x, y] = this.view.toScreen(...rows.places[row]);
      const distance = Math.hypot(x - point[0], y - point[1]);
      const reach = Math.max(CLICK_REACH, this.#markerOf(row).major);
      if (distance < Math.min(least, reach)) [nearest, least] = [row, distance];
    }
    return nearest;
  }

  #showCursor(x, y) {
    const direction = directionAt(x, y);
    let place = data.sky ? "" : `x ${x.toFixed(1)}  y ${y.toFixed(1)}`;
    if (direction) {
      const step = degreesPerPixel(x, y) / 2;
      const galactic = positionText(direction, "galactic", step);
      place = `${positionText(direction, "icrs", step)}   l, b ${galactic}`;
    }
    byId("cursor").textContent = place && `${place}   ${this.significanceText(x, y)}`;
  }

  /** Return a row's ellipse on the screen. A point is drawn as the beam. */
  #markerOf(row) {
    const beamRadius = data.map.beam / 2;
    const [major, minor, angle] = rows.outlines[row] ?? [beamRadius, beamRadius, 0];
    if (!(major > 0)) return { major: POINT_RADIUS, minor: POINT_RADIUS, angle: 0 };
    const scale = Math.max(this.view.scale, POINT_RADIUS / major);
    return { major: major * scale, minor: minor * scale, angle: -angle };
  }

  #draw() {
    const { view } = this;
    const context = this.#canvas.getContext("2d");
    context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    context.fillStyle = "#ccc";
    context.fillRect(0, 0, view.size[0] + 1, view.size[1] + 1); // the canvas is rounded up

    const [left, right, bottom, top] = data.map.extent;
    const width = (right - left) * view.scale;
    context.imageSmoothingEnabled = width < data.map.width;
    context.drawImage(
      this.#picture,
      ...view.toScreen(left, top),
      width,
      (top - bottom) * view.scale,
    );
    this.#drawRows(context);
    drawGraticule(context, view);
    if (this.chosen !== null && rows.places[this.chosen][0] !== null) {
      this.#drawCrosshair(
        context,
        rows.places[this.chosen],
        this.#markerOf(this.chosen).major + 3,
        "black",
      );
    }
    if (this.target) this.#drawCrosshair(context, this.target, 0, "#c000c0");
    drawScaleBar(context, view);
  }

  #drawRows(context) {
    const isCrowded = this.shown.length > 300 && this.view.zoom < 2;
    const width = isCrowded ? 0.8 : 1.6;
    for (const row of this.shown) {
      if (rows.places[row][0] === null) continue;
      const point = this.view.toScreen(...rows.places[row]);
      const { major, minor, angle } = this.#markerOf(row);
      if (!this.view.shows(point, major)) continue;
      context.setLineDash(isDoubtful(row) ? [4, 2] : []);
      context.beginPath();
      context.ellipse(...point, major, minor, angle, 0, 2 * Math.PI);
      // Orange needs a dark edge to show against the map's pale reds.
      if (isDoubtful(row)) stroke(context, "#402800", 2 * width);
      stroke(context, isDoubtful(row) ? "#ffb000" : "#00b383", width);
    }
    context.setLineDash([]);
  }

  /** Draw four ticks that point at a place, from `gap` screen pixels away. */
  #drawCrosshair(context, place, gap, colour) {
    const [x, y] = this.view.toScreen(...place);
    context.beginPath();
    for (const [dx, dy] of [
      [1, 0],
      [-1, 0],
      [0, 1],
      [0, -1],
    ]) {
      context.moveTo(x + dx * gap, y + dy * gap);
      context.lineTo(x + dx * (gap + 9), y + dy * (gap + 9));
    }
    stroke(context, "white", 4);
    stroke(context, colour, 2);
  }
}

function stroke(context, strokeStyle, lineWidth) {
  Object.assign(context, { strokeStyle, lineWidth });
  context.stroke();
}
