"use strict";
// The table of rows: sorting, paging, and moving through it by keyboard.

const PAGE = 200; // rows in the table at once
const ROWS_PER_PAGE_KEY = 10;

class SourceTable {
  #columns = rows.columns;
  #shown = []; // the rows that pass the filters, in the table's order
  #start = 0;
  #chosen = null;
  #sort = null; // {column, direction}; null keeps the catalogue's order
  #table = byId("sources");
  #scroller = byId("scroller");

  /** `onPick` is called with the row that the reader moves to. */
  constructor(onPick) {
    this.#table.tBodies[0].addEventListener("click", (event) => {
      const line = event.target.closest("tr");
      if (line) onPick(Number(line.dataset.row));
    });
    this.#scroller.addEventListener("keydown", (event) => this.#onKey(event, onPick));
    byId("previous").addEventListener("click", () => this.#showPage(this.#start - PAGE));
    byId("next").addEventListener("click", () => this.#showPage(this.#start + PAGE));
    this.#showHeadings();
  }

  get first() {
    return this.#shown[0];
  }

  /** List some rows. Given a column of `distances`, add it and put the nearest first. */
  list(shown, distances = null) {
    if (distances) this.#sort = { column: distances, direction: 1 };
    else if (this.#sort?.column.kind === "distance") this.#sort = null;
    const [name, ...others] = rows.columns;
    this.#columns = distances && name ? [name, distances, ...others] : rows.columns;
    this.#shown = [...shown];
    this.#sortRows();
  }

  /** Mark a row, and bring it into view within the table, leaving the page where it is. */
  choose(row) {
    this.#chosen = row;
    const index = this.#shown.indexOf(row);
    const start = index - (index % PAGE);
    if (index >= 0 && start !== this.#start) this.#showPage(start);
    this.#table.querySelector(".chosen")?.classList.remove("chosen");
    if (index < 0) return;
    const line = this.#table.tBodies[0].rows[index - start];
    line.classList.add("chosen");
    const least = line.offsetTop + line.offsetHeight - this.#scroller.clientHeight;
    const most = line.offsetTop - this.#table.tHead.offsetHeight;
    this.#scroller.scrollTop = clamp(this.#scroller.scrollTop, least, most);
  }

  #onKey(event, onPick) {
    const steps = {
      ArrowDown: 1,
      ArrowUp: -1,
      PageDown: ROWS_PER_PAGE_KEY,
      PageUp: -ROWS_PER_PAGE_KEY,
      Home: -Infinity,
      End: Infinity,
    };
    const isOnHeading = event.target !== this.#scroller;
    if (isOnHeading && (event.key === "ArrowLeft" || event.key === "ArrowRight")) {
      const cell = event.target.parentElement;
      (event.key === "ArrowLeft" ? cell.previousSibling : cell.nextSibling)?.firstChild.focus();
    } else if (event.key in steps && this.#shown.length) {
      const index = this.#shown.indexOf(this.#chosen);
      const isOnPage = index >= this.#start && index < this.#start + PAGE;
      const from = isOnPage ? index : this.#start - 1;
      onPick(this.#shown[clamp(from + steps[event.key], 0, this.#shown.length - 1)]);
    } else {
      return;
    }
    event.preventDefault();
  }

  /** Sort by a column. At the first click, measurements put the largest first. */
  #sortBy(column) {
    const rises = ["name", "position", "class", "distance"].includes(column.kind);
    const direction = this.#sort?.column === column ? -this.#sort.direction : rises ? 1 : -1;
    this.#sort = { column, direction };
    this.#sortRows();
  }

  #sortRows() {
    if (this.#sort) {
      const { column, direction } = this.#sort;
      const keys = sortKeys(column);
      const isMissing = (row) => keys[row] === null;
      const order = (a, b) => (keys[a] > keys[b]) - (keys[a] < keys[b]);
      this.#shown.sort((a, b) => isMissing(a) - isMissing(b) || direction * order(a, b) || a - b);
    }
    this.#showHeadings();
    this.#showPage(0);
  }

  #showHeadings() {
    const head = this.#table.tHead;
    const focused = [...head.querySelectorAll("button")].indexOf(document.activeElement);
    const cells = this.#columns.map((column, index) => {
      const cell = element("th", "", column.values ? "" : "words");
      const button = element("button", column.heading);
      button.tabIndex = index === 0 ? 0 : -1; // the arrow keys reach the others
      cell.append(button);
      cell.addEventListener("click", () => this.#sortBy(column));
      if (column === this.#sort?.column) {
        cell.setAttribute("aria-sort", this.#sort.direction > 0 ? "ascending" : "descending");
      }
      return cell;
    });
    head.replaceChildren();
    head.insertRow().append(...cells);
    cells[focused]?.firstChild.focus({ preventScroll: true });
  }

  #showPage(start) {
    const page = this.#shown.slice(start, start + PAGE);
    this.#start = start;
    this.#table.tBodies[0].replaceChildren(...page.map((row) => this.#lineFor(row)));
    this.#scroller.scrollTop = 0;
    byId("previous").disabled = start === 0;
    byId("next").disabled = start + PAGE >= this.#shown.length;
    byId("count").textContent = page.length
      ? `Rows ${start + 1} to ${start + page.length} of ${this.#shown.length}`
      : "No rows";
  }

  #lineFor(row) {
    const line = element("tr", "", row === this.#chosen ? "chosen" : "");
    line.dataset.row = row;
    for (const column of this.#columns) {
      const cell = element("td", column.texts[row], column.values ? "" : "words");
      cell.classList.toggle("doubtful", column.kind === "flags" && isDoubtful(row));
      line.append(cell);
    }
    return line;
  }
}

/** Return what each row is sorted by in a column: its true value, and not its rounded text. */
function sortKeys(column) {
  if (column.kind === "significance") return column.values.map((value) => value && Math.abs(value));
  if (column.kind === "flags") return column.texts.map((text, row) => `${+isDoubtful(row)}${text}`);
  return column.values ?? column.texts;
}
