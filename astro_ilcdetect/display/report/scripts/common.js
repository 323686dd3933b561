"use strict";
// What all the page's scripts share. Users' text reaches the page only through textContent, so it
// can never become markup.

const data = JSON.parse(document.getElementById("data").textContent);
const rows = data.rows;
const ZERO_LEVEL = 127; // a picture's bytes run from 0 to twice this
const BLANK_LEVEL = 255;

const byId = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const range = (count) => [...Array(count).keys()];
const columnsOf = (kind) => rows.columns.filter((column) => column.kind === kind);
const nameOf = (row) => columnsOf("name")[0].texts[row];
const isDoubtful = (row) => (rows.flags[row] & rows.doubtfulBits) !== 0;

function element(tag, text = "", className = "") {
  const made = document.createElement(tag);
  made.textContent = text;
  if (className) made.className = className;
  return made;
}

function bytesOf(base64) {
  const letters = atob(base64);
  const bytes = new Uint8Array(letters.length);
  for (let index = 0; index < bytes.length; index++) bytes[index] = letters.charCodeAt(index);
  return bytes;
}

/** Return a canvas that shows a picture, given its levels from the top row down. */
function canvasOf(levels, width) {
  const image = new ImageData(width, levels.length / width);
  image.data.fill(255);
  levels.forEach((level, pixel) => image.data.set(data.palette[level], 4 * pixel));
  const canvas = Object.assign(element("canvas"), { width, height: image.height });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

/** Return the smallest of 1, 2 and 5 times a power of ten that is at least `least`. */
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least);
}

/** Write a number to so many digits, with an exponent only if it is very large or small. */
function rounded(value, digits = 3) {
  const number = Number(value.toPrecision(digits));
  const isExtreme = number !== 0 && (Math.abs(number) < 1e-3 || Math.abs(number) >= 1e6);
  return (isExtreme ? number.toExponential() : String(number)).replaceAll("-", "−");
}
