"use strict";
// The chosen row's cut-outs: its significance, and the data, model and residual in each band.

function showCutouts(row) {
  const grid = byId("cutouts");
  const { bands } = data.thumbnails;
  const packed = data.thumbnails.rows[row];
  grid.replaceChildren();
  if (!packed) {
    const isOffMap = columnsOf("significance")[0].values[row] === null;
    byId("cutout-note").textContent = isOffMap
      ? "There are no data here."
      : "The page had no room for this row's cut-outs. It keeps the strongest and the faintest.";
    return;
  }

  const all = bytesOf(packed.levels);
  const area = packed.side ** 2;
  const pictures = packed.limits.map((limit, index) => ({
    limit,
    levels: all.subarray(index * area, (index + 1) * area),
  }));
  const part = (index) => pictures.slice(1 + index * bands.length, 1 + (index + 1) * bands.length);
  const cell = ({ levels, limit }, kind, unit = data.mapUnit) => {
    const canvas = canvasOf(levels, packed.side);
    canvas.className = kind;
    canvas.title = `The colours span ±${rounded(limit, 2)} ${unit}`;
    return canvas;
  };
  const label = (text) => element("b", text);
  const significance = cell(pictures[0], "significance", "σ");
  const kinds = ["Data", "Model", "Residual"].map((kind, index) => [kind, part(index)]);

  if (bands.length === 1) {
    grid.style.gridTemplateColumns = "repeat(4, minmax(0, 130px))";
    grid.append(...kinds.map(([kind]) => label(kind)), label("Significance"));
    grid.append(...kinds.map(([kind, [one]]) => cell(one, kind.toLowerCase())), significance);
  } else {
    grid.style.gridTemplateColumns = `max-content repeat(${bands.length + 1}, minmax(0, 7vh))`;
    grid.append(label(""), ...bands.map(label), label("S/N"));
    for (const [kind, line] of kinds) {
      grid.append(label(kind), ...line.map((one) => cell(one, kind.toLowerCase())));
      grid.append(kind === "Data" ? significance : label(""));
    }
  }
  byId("cutout-note").textContent =
    `${packed.across} across, less the background. Hover for the scale.`;
}
