// The table of candidates, and what the other tables share with it.
"use strict";

function timeCell(c) {
  const [date, time] = c.utc.split(" ");
  const link = element("a", { href: addressOf(c) }, element("span", {}, date), " ", element("span", {}, time));
  return [link, ...marksOf(c)];
}

// The first click on a column puts the largest `key` first, or with `firstSign` 1 the smallest.
// A narrow screen leaves out the columns of the classes "wide" and "widest".
const BY_TIME = { title: "UTC", key: (c) => c.gps_time, content: timeCell };
const BY_RATE = { title: "False alarms", key: (c) => bestRate(c) ?? Number.MAX_VALUE, content: falseAlarms, firstSign: 1 };
const BY_SNR = { title: "SNR", key: (c) => c.network_snr, content: (c) => c.network_snr.toFixed(1) };
const BY_DETECTORS = { title: "Detectors", key: (c) => Object.keys(c.detectors).length, content: sitesOf, className: "wide" };
const COLUMNS = [
  BY_TIME,
  BY_RATE,
  BY_SNR,
  { title: "Source", key: (c) => bestP(c) ?? -1, content: (c) => classesOf(c)[0] ?? "" },
  { title: "Ranking", key: (c) => c.ranking_statistic, content: (c) => c.ranking_statistic.toFixed(1), className: "widest" },
  { title: "Chirp mass (M☉)", key: (c) => c.template.chirp_mass, content: (c) => c.template.chirp_mass.toFixed(2), className: "wide" },
  BY_DETECTORS,
  { title: "GPS time", key: (c) => c.gps_time, content: (c) => c.gps, className: "widest" },
  { title: "Remarks", key: (c) => remarks(c).length, content: (c) => remarks(c).join("; "), className: "remarks" },
];
const firstOrder = (column) => ({ column, sign: column.firstSign ?? -1 });
const LATEST_FIRST = firstOrder(BY_TIME), RAREST_FIRST = firstOrder(BY_RATE);

function inOrder(candidates, { column, sign }) {
  const { key } = column;
  return candidates.toSorted((a, b) => sign * (key(a) - key(b)) || b.ranking_statistic - a.ranking_statistic);
}

function tableRow(c, columns) {
  const cells = columns.map(({ content, className = "" }) => element("td", { className }, ...[content(c)].flat()));
  const onclick = (event) => {
    if (!event.target.closest("a")) location.hash = addressOf(c);
  };
  return element("tr", { className: c.below_threshold ? "below" : "", onclick }, ...cells);
}

// `onOrder` is called with the order that a click on a title asks for.
function fillTable(table, columns, candidates, order, onOrder) {
  table.tHead.rows[0].replaceChildren(...columns.map((column) => {
    const { title, className = "" } = column;
    const onclick = () => onOrder(column === order.column ? { column, sign: -order.sign } : firstOrder(column));
    const cell = element("th", { scope: "col", className }, element("button", { onclick }, title));
    if (column === order.column) cell.ariaSort = order.sign > 0 ? "ascending" : "descending";
    return cell;
  }));
  table.tBodies[0].replaceChildren(...inOrder(candidates, order).map((c) => tableRow(c, columns)));
}

// `kept` says which a full table holds, such as "latest".
function countWords({ candidates, is_full: isFull }, kept) {
  const unpublished = candidates.filter((c) => c.below_threshold).length;
  const injected = candidates.filter(isInjection).length;
  const words = [
    isFull ? `the ${candidates.length} ${kept}; events.jsonl has them all` : candidates.length,
    injected > 0 && `${injected} injected`,
    unpublished > 0 && `${unpublished} not published`,
  ];
  return `(${words.filter((word) => word !== false).join(", ")})`;
}

// A table of texts that is not sorted. `last` is a row of totals.
function figuresTable(titles, rows, last) {
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  return element("div", { className: "scroll" }, element("table", { className: "figures" },
    element("thead", {}, row("th", titles)),
    element("tbody", {}, ...rows.map((cells) => row("td", cells))),
    last ? element("tfoot", {}, row("td", last)) : ""));
}
