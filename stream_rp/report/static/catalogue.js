// The catalogue of a report: its events, which are those of catalog.ecsv, and the fitted rate.
"use strict";

const byMedian = (title, field) => ({
  title, className: "wide", key: (c) => c[field]?.[1] ?? -1, content: (c) => c[field] ? interval(c[field]) : "",
});
const BY_NAME = {
  title: "Name", key: (c) => c.gps_time, firstSign: 1,
  content: (c) => [element("a", { href: addressOf(c) }, c.name), ...marksOf(c)],
};
const EVENT_COLUMNS = [
  BY_NAME,
  { title: "p_astro_final", key: bestP, content: (c) => pText(bestP(c)) },
  BY_RATE,
  BY_SNR,
  { title: "Source", key: (c) => ["BNS", "NSBH", "BBH"].indexOf(likeliestKind(c)), content: likeliestKind, className: "wide" },
  byMedian("Chirp mass (M☉, detector frame)", "chirp_mass_interval"),
  byMedian("Distance (Mpc)", "distance_interval_mpc"),
  { ...BY_DETECTORS, className: "widest" },
  { title: "GPS time", key: (c) => c.gps_time, content: (c) => c.gps, className: "widest" },
];

function likeliestKind(c) {
  const kinds = Object.entries(c.final_classification ?? {}).filter(([name]) => name !== "Terrestrial");
  return kinds.toSorted((a, b) => b[1] - a[1])[0]?.[0] ?? "";
}

function showCatalogue(section, state) {
  const events = state.candidates.filter((c) => c.name);
  const table = section.querySelector("table");
  const sort = (order) => fillTable(table, EVENT_COLUMNS, events, order, sort);
  sort(RAREST_FIRST);
  section.hidden = false;
  table.hidden = events.length === 0;
  const injected = state.injected_events ? `, of which ${state.injected_events.toLocaleString("en")} injected` : "";
  section.querySelector("h2").append(`Catalogue: ${plural(state.events, "event")}${injected}`);
  section.querySelector("#fitted-rate").append(state.fitted_rate.replace("^3", "³"));

  const file = (name) => element("a", { href: name }, name);
  const listed = events.length < state.events ? `The ${events.length} most significant are listed here, and all in ` : "The table is in ";
  const marks = events.length ? " A ~ marks a rate from a model, beyond the background. Intervals hold 90%. The names are this search's, and not the LVK's." : "";
  section.querySelector(".caption").append(
    `An event is a candidate with ${state.event_rule}.${marks} ${listed}`, file("catalog.ecsv"), " and ", file("catalog.csv"), ".");
}
