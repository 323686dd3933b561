"use strict";
// Reading a position as astronomers type it, and finding the rows nearest to it.

const NUMBER = String.raw`\d+(?:\.\d*)?|\.\d+`;
const ICRS_WORDS = /\b(icrs|fk5|j2000(?![\d.]*[+-])|eq(uatorial)?|ra|dec)(?![a-z])\s*[=:]?/g;
const GALACTIC_WORDS = /\b(gal(actic)?|glon|glat|g|l|b)(?![a-z])\s*[=:]?/g;
const DESIGNATION = /j\s*(\d{4}(?:\d\d)?(?:\.\d+)?)\s*([+-])((?:\d\d){1,3}(?:\.\d+)?)[a-z]?$/;

/** Return the degrees or hours in one to three fields, or NaN if they are not sexagesimal. */
function fromFields(fields) {
  const [first, minutes = 0, seconds = 0] = fields.map((field) => Math.abs(Number(field)));
  const isWellFormed =
    minutes < 60 &&
    seconds < 60 &&
    fields.slice(0, -1).every((field) => !field.includes(".")) &&
    fields.slice(1).every((field) => !/^[+-]/.test(field));
  const sign = fields[0].startsWith("-") ? -1 : 1; // from the text, since -00 is negative
  return isWellFormed ? sign * (first + minutes / 60 + seconds / 3600) : NaN;
}

/** Read the position in an IAU name, such as J122906.7+020309 or J1229+0203. */
function fromDesignation(text) {
  const found = DESIGNATION.exec(text);
  if (!found) return null;
  const fields = (digits) => digits.match(/\d\d(\.\d+)?/g);
  const lat = (found[2] === "-" ? -1 : 1) * fromFields(fields(found[3]));
  return { lon: 15 * fromFields(fields(found[1])), lat, frames: ["icrs"] };
}

/** Read two coordinates, each in decimal degrees or in sexagesimal fields. */
function fromCoordinates(text) {
  const isICRS = text.search(ICRS_WORDS) >= 0;
  const isGalactic = text.search(GALACTIC_WORDS) >= 0;
  const bare = text
    .replace(ICRS_WORDS, " ")
    .replace(GALACTIC_WORDS, " ")
    .replace(/deg(rees)?/g, "d");
  if ((isICRS && isGalactic) || /[^\d\s.,;:+\-hmsd°'"′’”()]/.test(bare)) return null;

  const fields = bare.match(new RegExp(`[+-]?(?:${NUMBER})`, "g")) ?? [];
  const signed = fields.findIndex((field, index) => index > 0 && /^[+-]/.test(field));
  const split = signed > 0 ? signed : fields.length / 2;
  if (![split, fields.length - split].every((count) => [1, 2, 3].includes(count))) return null;

  // Sexagesimal longitudes are hours, unless they are Galactic or marked as degrees.
  const firstUnit = /[\d.]\s*([hd°])|[\d.]\s*[\s:,;+-]/.exec(bare)?.[1];
  const inHours = firstUnit === "h" || (split > 1 && !firstUnit && !isGalactic);
  const lon = fromFields(fields.slice(0, split)) * (inHours ? 15 : 1);
  const lat = fromFields(fields.slice(split));
  if (isGalactic) return inHours ? null : { lon, lat, frames: ["galactic"] };
  return { lon, lat, frames: isICRS || inHours ? ["icrs"] : ["icrs", "galactic"] };
}

/** Return {lon, lat, frames} in degrees, with each frame that the text may mean; or null. */
function parsePosition(typed) {
  const text = typed
    .replaceAll("º", "°")
    .normalize("NFKC") // which lowers the raised h, m and s
    .toLowerCase()
    .replace(/[−–]/g, "-")
    .replace(/([+-])\s+/g, "$1")
    .trim();
  const galacticName = /^\S+\s+(g\d+\.\d+[+-]\d+\.\d+)[a-z]?$/.exec(text)?.[1];
  const position = fromDesignation(text) ?? fromCoordinates(galacticName ?? text);
  return position && Math.abs(position.lat) <= 90 && Math.abs(position.lon) <= 360
    ? position
    : null;
}

/**
 * Return each place that a text may mean, the one with the nearest row first. A place has a
 * `label`, its `pixel` (null off the map), each row's distance, and the `nearest` row.
 */
function placesMeant(typed) {
  const places = data.sky ? placesOnSky(typed) : placesInPixels(typed);
  for (const place of places) {
    const { distances } = place;
    place.nearest = distances.reduce((best, one, row) => (one < distances[best] ? row : best), 0);
    place.least = distances[place.nearest] ?? Infinity;
  }
  // A reading that is on the map beats one that is not.
  return places.sort((a, b) => !a.pixel - !b.pixel || a.least - b.least || 0);
}

function placesOnSky(typed) {
  const position = parsePosition(typed);
  return (position?.frames ?? []).map((frame) => {
    const direction = changeFrame(directionOf(position.lon, position.lat), frame, data.sky.frame);
    const distances = rowDirections.map((one) => (one ? separation(one, direction) : Infinity));
    return { label: FRAME_NAMES[frame], pixel: pixelOf(direction), distances, text: angleText };
  });
}

function placesInPixels(typed) {
  const found = new RegExp(`^\\s*(-?(?:${NUMBER}))[\\s,]+(-?(?:${NUMBER}))\\s*$`).exec(typed);
  if (!found) return [];
  const [x, y] = found.slice(1).map(Number);
  const [left, right, bottom, top] = data.map.extent;
  const pixel = x >= left && x <= right && y >= bottom && y <= top ? [x, y] : null;
  const distances = rows.places.map(([u, v]) => (u === null ? Infinity : Math.hypot(u - x, v - y)));
  return [{ label: "x y", pixel, distances, text: (pixels) => `${rounded(pixels, 2)} pixels` }];
}
