"use strict";
// The panel that says all that the page knows of the chosen row.

/** Return [label, text] for the row's position: as the table has it, and in the other frame. */
function positionFacts(row) {
  const own = columnsOf("position")
    .map((column) => column.texts[row])
    .join(" ");
  if (!data.sky) return [["x, y", own]];
  const facts = [[FRAME_NAMES[data.sky.frame], own]];
  const other = data.sky.frame === "icrs" ? "galactic" : "icrs";
  const beam = data.map.beam * degreesPerPixel(...rows.places[row]);
  if (rowDirections[row] && beam > 0) {
    facts.push([FRAME_NAMES[other], positionText(rowDirections[row], other, beam / 100)]);
  }
  return facts;
}

function showFacts(row) {
  const facts = [
    ["S/N", columnsOf("significance")[0].texts[row]],
    ...positionFacts(row),
    ...rows.facts.map(([label, texts]) => [label, texts[row]]),
  ];
  const known = facts.filter(([, text]) => !["", "-", "any"].includes(text));
  byId("source-facts").replaceChildren(
    ...known.flatMap(([label, text]) => [element("dt", label), element("dd", text)]),
  );
}

function showFlags(row) {
  const flags = data.flags.filter((flag) => rows.flags[row] & flag.bit);
  const items = flags.map((flag) => {
    const item = element("li", "", flag.casts_doubt ? "doubtful" : "");
    item.append(element("b", flag.name), flag.casts_doubt ? `: ${flag.explanation}` : "");
    item.title = flag.explanation;
    return item;
  });
  byId("source-flags").replaceChildren(
    ...(items.length ? items : [element("li", "No flags", "sound")]),
  );
}

function showFluxes(row) {
  const { names, columns } = rows.bands;
  const table = byId("source-fluxes");
  table.replaceChildren();
  const headings = ["Band", ...columns.map((column) => column.heading)];
  table
    .createTHead()
    .insertRow()
    .append(...headings.map((heading) => element("th", heading)));
  const body = table.createTBody();
  names.forEach((name, band) => {
    const cells = columns.map((column) => element("td", column.texts[row][band]));
    body.insertRow().append(element("th", name), ...cells);
  });
}

function showSource(row) {
  byId("source-name").textContent = nameOf(row);
  showFacts(row);
  showFlags(row);
  showFluxes(row);
  showCutouts(row);
  showSpectrum(row);
}
