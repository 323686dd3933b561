"use strict";
// The filters, and the joining of the map, the table and the panel.

const skyMap = new SkyMap(choose);
const sourceTable = new SourceTable(choose);

function choose(row) {
  skyMap.choose(row);
  sourceTable.choose(row);
  showSource(row);
}

/** Say whether a row passes the filters on significance and flags. */
function rowFilter() {
  const least = byId("least").valueAsNumber;
  const [rule, bit] = byId("show").value.split(" ");
  const passesFlags = {
    all: () => true,
    sound: (row) => !isDoubtful(row),
    doubtful: isDoubtful,
    with: (row) => (rows.flags[row] & bit) !== 0,
    without: (row) => (rows.flags[row] & bit) === 0,
  }[rule];
  const significance = columnsOf("significance")[0]?.values;
  const isStrong = (row) => significance[row] !== null && Math.abs(significance[row]) >= least;
  return (row) => passesFlags(row) && (Number.isNaN(least) || isStrong(row));
}

const squeezed = (text) => text.toLowerCase().replace(/[−–]/g, "-").replace(/[\s_]/g, "");
const squeezedNames = range(rows.count).map((row) => squeezed(nameOf(row)));

/** Say what is at a typed position, and how else it could be read. */
function placeText([place, other], passes) {
  const nearest = ({ least, nearest, text }) =>
    least < Infinity
      ? `the nearest row is ${nameOf(nearest)}, ${text(least)} away`
      : "there are no rows";
  const value = place.pixel ? skyMap.significanceText(...place.pixel) : "";
  let words = `Read as ${place.label}: ${nearest(place)}.`;
  if (place.least < Infinity && !passes(place.nearest)) words += " The filters hide it.";
  if (!place.pixel) words += " The position is off the map.";
  if (value) words += ` The map there: ${value}.`;
  if (other?.pixel) words += ` Read as ${other.label}, ${nearest(other)}.`;
  return words;
}

/** List the rows that the controls ask for. If `follow`, go to the best of them. */
function applyControls(follow) {
  const typed = byId("find").value.trim();
  const wanted = squeezed(typed);
  const passes = rowFilter();
  const named = range(rows.count).filter((row) => squeezedNames[row].includes(wanted));
  const isName = named.length > 0 && /[a-z]/.test(wanted);
  const places = typed && !isName ? placesMeant(typed) : [];
  const [place] = places;

  skyMap.shown = (place ? range(rows.count) : named).filter(passes);
  skyMap.target = place?.pixel;
  skyMap.redraw();
  if (place) {
    const values = place.distances.map((distance) => (distance < Infinity ? distance : null));
    const texts = values.map((distance) => (distance === null ? "-" : place.text(distance)));
    byId("found").textContent = placeText(places, passes);
    sourceTable.list(skyMap.shown, { heading: "distance", kind: "distance", texts, values });
    if (follow && place.least < Infinity) choose(place.nearest);
    if (follow) skyMap.zoomTo(place.pixel);
  } else {
    const example = data.sky ? "187.278 2.052, 12:29:06.7 +02:03:09 or gal 289.95 64.36" : "120 45";
    byId("found").textContent =
      typed && !named.length
        ? `No row has this name. To find a position, type it as ${example}.`
        : "";
    sourceTable.list(skyMap.shown);
    if (skyMap.shown.length && !skyMap.shown.includes(skyMap.chosen)) choose(sourceTable.first);
  }
}

byId("find").addEventListener("input", () => applyControls(true));
byId("least").addEventListener("input", () => applyControls(false));
byId("show").addEventListener("input", () => applyControls(false));
for (const button of document.querySelectorAll("[data-show]")) {
  button.addEventListener("click", () => {
    byId("show").value = button.dataset.show;
    byId("find").value = "";
    byId("least").value = "";
    applyControls(false);
    byId("explorer").scrollIntoView({ block: "end" });
  });
}
applyControls(false);
