// Each day's livetime and range, from the entry `days` of summary.json.
"use strict";

const MOST_DAYS_WITHOUT_PLOTS = 2;
// Detectors often have the same livetime, so no marker may hide another.
const SYMBOLS = ["circle-open", "x-thin-open", "square-open", "cross-thin-open"];
const COINCIDENT = "coincident";
const sum = (values) => values.reduce((total, value) => total + value, 0);

// `name` is a detector, or COINCIDENT for the time in which two or more were searched.
function livetimeS(day, name) {
  const counts = (sites) => name === COINCIDENT ? sites.length > 1 : sites.includes(name);
  return sum(Object.entries(day.seconds).map(([set, seconds]) => counts(set.split(",")) ? seconds : 0));
}

function daysTable(days, sites, names) {
  const time = (seconds) => seconds === 0 ? "–" : seconds < 1000 ? `${Number(seconds.toPrecision(3))} s` : `${(seconds / 3600).toFixed(2)} h`;
  const titles = ["Day (UTC)", ...names, ...sites.map((site) => `${site} range (Mpc)`)];
  const rows = days.map((day) =>
    [day.date, ...names.map((name) => time(livetimeS(day, name))), ...sites.map((site) => `${day.range_mpc[site] ?? "–"}`)]);
  const totals = ["All", ...names.map((name) => time(sum(days.map((day) => livetimeS(day, name))))), ...sites.map(() => "")];
  return figuresTable(titles, rows, days.length > 1 && totals);
}

function drawDays(livetimePanel, rangePanel, days, sites, names) {
  const x = days.map((day) => day.date);
  // On an axis of dates, a few days among years would have no width.
  const isSparse = Date.parse(x.at(-1)) - Date.parse(x[0]) > 3 * days.length * 86400e3;
  const axis = isSparse || days.length < 8
    ? { label: "days that have data (UTC)", type: "category", nticks: 3, tickangle: 0 }
    : { label: "day (UTC)", type: "date", nticks: 4, tickangle: 0 };
  const longestS = Math.max(...days.map((day) => sum(Object.values(day.seconds))));
  const [unit, unitS] = longestS > 7200 ? ["h", 3600] : ["s", 1];
  const points = (name, y) => ({
    name, x, y, mode: "markers", cliponaxis: false,
    marker: { color: colourOf(name), size: days.length > 60 ? 5 : 9, symbol: SYMBOLS[sites.indexOf(name) % SYMBOLS.length] },
  });
  const livetimes = (name) => days.map((day) => livetimeS(day, name) / unitS || null);
  const bars = names.includes(COINCIDENT) ? [{ name: COINCIDENT, type: "bar", x, y: livetimes(COINCIDENT), marker: { color: "#b8c0cc" } }] : [];
  draw(livetimePanel, [...bars, ...sites.map((site) => points(site, livetimes(site)))],
    axis, { label: `time searched (${unit})`, rangemode: "tozero" }, { hovermode: "x unified" });
  draw(rangePanel, sites.map((site) => points(site, days.map((day) => day.range_mpc[site] ?? null))),
    axis, { label: "median range (Mpc)", rangemode: "tozero" }, { hovermode: "x unified" });
}

function showDays(section, days) {
  if (days.length === 0) return;
  section.hidden = false;
  const sites = [...new Set(days.flatMap((day) => Object.keys(day.seconds).flatMap((set) => set.split(","))))].toSorted();
  const names = sites.length > 1 ? [...sites, COINCIDENT] : sites;
  const open = days.length <= MOST_DAYS_WITHOUT_PLOTS;
  section.append(element("details", { className: "panel", open },
    element("summary", {}, `Livetime and range of ${plural(days.length, "day")}`),
    daysTable(days, sites, names),
    paragraph("caption", "Coincident time has two or more detectors. The range is the day's median, for two neutron stars at SNR 8.")));
  if (open) return;
  const panels = [panel("Livetime by day", ""), panel("Range for neutron stars by day", "")];
  section.prepend(element("div", { className: "grid" }, ...panels));
  drawDays(...panels, days, sites, names);
}
