// The cards, the table and the candidate's window. A report carries its data; the dashboard asks.
"use strict";

const byId = (id) => document.getElementById(id);
const report = byId("report") && JSON.parse(byId("report").textContent);
const POLL_MS = 1000, PATIENCE_MS = 8000;

// Candidates that release 0.1 stored have no estimate and no terms.
const bestRate = (c) => c.far_estimate_hz ?? c.far_hz;
const isBeyondSlides = (c) => c.far_hz === null || c.far_is_upper_limit;

function oneIn(rate) {
  const units = [["yr", 31557600], ["d", 86400], ["h", 3600], ["min", 60], ["s", 1]];
  const [unit, seconds] = units.find(([, length]) => rate * length <= 1) ?? units.at(-1);
  const count = Number((1 / rate / seconds).toPrecision(3));
  return `1 / ${count < 1e6 ? count : count.toExponential(0)} ${unit}`;
}

function falseAlarms(c) {
  if (bestRate(c) === null) return "unknown";
  if (!isBeyondSlides(c)) return oneIn(c.far_hz);
  return `${c.far_estimate_hz ? "~" : "<"} ${oneIn(bestRate(c))}`;
}

const TERMS = { snr: "SNR²/2", prior: "prior odds", glitch: "glitch tests", network: "other detectors",
  data_quality: "data quality" };

function whyItRanks(c) {
  const terms = Object.entries(c.ranking_terms ?? {}).map(([name, value]) =>
    `${Object.hasOwn(TERMS, name) ? TERMS[name] : name} ${value < 0 ? "" : "+"}${value.toFixed(1)}`);
  const parts = [`Ranking ${c.ranking_statistic.toFixed(1)}${terms.length ? ": " : ""}${terms.join(", ")}.`];
  if (c.flagged?.length) parts.push(`The data-quality channel of ${c.flagged.join(" and ")} flags this time.`);
  if (c.far_estimate_hz && isBeyondSlides(c)) {
    parts.push("The false-alarm rate is an estimate from a model of the background.");
    if (c.far_hz !== null) parts.push(`Counting alone gives less than ${oneIn(c.far_hz)}.`);
  }
  return parts.join(" ");
}

// Nor have they a source.
function classesOf(c) {
  return Object.entries(c.classification ?? {}).sort((a, b) => b[1] - a[1]).filter(([, p]) => p >= 0.005)
    .map(([name, p]) => `${name} ${(100 * p).toFixed(0)}%`);
}

function interval(points) {
  const digits = Math.min(6, Math.max(0, 1 - Math.floor(Math.log10(points[2] - points[0])) || 0));
  const [low, middle, high] = points.map((point) => point.toFixed(digits));
  return `${middle} (${low} to ${high})`;
}

function whatItIs(c) {
  if (!c.classification || !c.chirp_mass_interval || !c.distance_interval_mpc) return "";
  const warned = c.related?.length ? ` Its early warnings: ${c.related.join(", ")}.` : "";
  return `${classesOf(c).join(", ")}. If it is a signal, its chirp mass is ${interval(c.chirp_mass_interval)} M☉ ` +
    `and its distance ${interval(c.distance_interval_mpc)} Mpc, with 90% intervals.${warned}`;
}

const sitesOf = (c) =>
  Object.entries(c.detectors).map(([name, own]) => `${name} ${own.snr.toFixed(1)}`).join(", ");
const COLUMNS = [
  ["UTC", (c) => c.gps_time, (c) => c.utc],
  ["False alarms", (c) => bestRate(c) ?? Number.MAX_VALUE, falseAlarms],
  ["SNR", (c) => c.network_snr, (c) => c.network_snr.toFixed(1)],
  ["Ranking", (c) => c.ranking_statistic, (c) => c.ranking_statistic.toFixed(1)],
  ["Chirp mass (M☉)", (c) => c.template.chirp_mass, (c) => c.template.chirp_mass.toFixed(2)],
  ["Source", (c) => c.p_astro ?? -1, (c) => classesOf(c)[0] ?? ""],
  ["Detectors", (c) => Object.keys(c.detectors).length, sitesOf],
  ["GPS time", (c) => c.gps_time, (c) => c.gps_time.toFixed(3)],
  ["Remarks", (c) => remarks(c).length, (c) => remarks(c).join("; ")],
];
let order = { column: report ? 3 : 0, sign: -1 };
let candidates = [], shownTable = "", opened = null;

function remarks(c) {
  return [
    c.below_threshold && "below threshold",
    c.early_warning_seconds > 0 && `${c.early_warning_seconds.toFixed(0)} s early`,
    c.flagged?.length > 0 && `flagged in ${c.flagged.join(", ")}`,
    c.missing?.length > 0 && `without ${c.missing.join(", ")}`,
  ].filter(Boolean);
}

function showCards(list, cards) {
  list.replaceChildren(...cards.map((card) => {
    const item = element("li", { className: card.level }, element("strong", {}, card.name),
      element("span", { className: "state" }, card.state), element("span", { className: "note" }, card.note));
    item.dataset.name = card.name;
    if (card.name in SITE_COLOURS) item.style.setProperty("--site", colourOf(card.name));
    return item;
  }));
}

function showTable() {
  const now = JSON.stringify([order, candidates.map((c) => [c.id, c.revision])]);
  if (now === shownTable) return;
  shownTable = now;
  const table = byId("candidates"), key = COLUMNS[order.column][1];
  table.hidden = candidates.length === 0;
  byId("no-candidates").hidden = !table.hidden;
  table.tHead.rows[0].replaceChildren(...COLUMNS.map(([title], column) => {
    const onclick = () => {
      order = { column, sign: column === order.column ? -order.sign : -1 };
      showTable();
    };
    const cell = element("th", { scope: "col" }, element("button", { onclick }, title));
    if (column === order.column) cell.ariaSort = order.sign > 0 ? "ascending" : "descending";
    return cell;
  }));
  const sorted = [...candidates].sort((a, b) => order.sign * (key(a) - key(b)));
  table.tBodies[0].replaceChildren(...sorted.map((c) =>
    element("tr", { className: c.below_threshold ? "below" : "", onclick: () => openCandidate(c) },
      ...COLUMNS.map(([, , text], column) =>
        element("td", {}, column ? text(c) : element("button", {}, text(c)))))));
}

async function getJson(url) {
  const response = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response.json();
}

async function openCandidate(candidate) {
  const visit = opened = { shown: "" };
  byId("detail-title").textContent = `${candidate.id} at ${candidate.utc} UTC`;
  byId("detail-body").replaceChildren(element("p", { className: "empty" }, "Loading"));
  byId("detail").showModal();
  // The series come when the candidate is final, and a sky map later still.
  while (opened === visit && byId("detail").open) {
    const latest = candidates.find((c) => c.id === candidate.id) ?? candidate;
    try {
      const detail = report ? report.details[candidate.id]
        : await getJson(`api/candidates/${encodeURIComponent(candidate.id)}`);
      const now = JSON.stringify([latest.revision, Boolean(detail.plots), detail.files]);
      if (opened === visit && now !== visit.shown) showCandidate(latest, detail);
      visit.shown = now;
    } catch (error) {
      if (!visit.shown) byId("detail-body").firstChild.textContent = `No answer yet (${error.message})`;
    }
    if (report) return;
    await new Promise((resolve) => setTimeout(resolve, 2 * POLL_MS));
  }
}

function showCandidate(c, detail) {
  const body = byId("detail-body"), t = c.template;
  const link = (name) => `candidates/${encodeURIComponent(c.id)}/${encodeURIComponent(name)}`;
  const facts = [
    `GPS ${c.gps_time.toFixed(3)}`, `false alarms ${falseAlarms(c)}`,
    `SNR ${c.network_snr.toFixed(1)} (${sitesOf(c)})`,
    `masses ${t.mass1.toFixed(2)} + ${t.mass2.toFixed(2)} M☉`,
    `spins ${t.spin1z.toFixed(2)}, ${t.spin2z.toFixed(2)}`, ...remarks(c),
  ];
  const files = detail.files.map((name) => element("a", { href: link(name) }, name));
  body.querySelectorAll(".plot").forEach((plot) => Plotly.purge(plot));
  body.replaceChildren(element("p", {}, facts.join(" · ")), element("p", { id: "source" }, whatItIs(c)),
    element("p", { id: "why" }, whyItRanks(c)),
    element("p", {}, "Files: ", ...(files.length ? files : ["none in this output folder"])));
  if (!detail.plots) {
    body.append(element("p", { className: "empty" }, report
      ? "A report plots only its highest-ranked candidates. coinc.xml.gz holds this one's SNR series."
      : "The series come a few seconds after a candidate, and are kept for the latest 200."));
    return;
  }
  const { first, paint } = drawCandidate(body, detail.plots);
  first.append(element("div", { className: "panel" }, element("h2", {}, "Sky map"),
    detail.files.includes("skymap.png")
      ? element("img", { src: detail.skymap ?? link("skymap.png"), alt: "Sky map, with the 90% region" })
      : element("p", { className: "empty" }, "Only significant candidates get one (see --alert-far).")));
  paint();
}

const panels = OVERVIEW.map(([title, explanation]) => byId("plots").appendChild(panel(title, explanation)));

function show(state) {
  Object.assign(byId("headline"), { textContent: state.headline, className: state.level });
  showCards(byId("detectors"), state.detectors);
  showCards(byId("services"), state.services);
  candidates = state.candidates;
  showTable();
  OVERVIEW.forEach(([, , paint], number) => paint(panels[number], state));
}

async function follow() {
  for (let heard = null; ; await new Promise((resolve) => setTimeout(resolve, POLL_MS))) {
    const state = await getJson("api/state").catch((error) => {
      const since = heard ? `What is shown is from ${heard.toISOString().slice(11, 19)} UTC.` : "";
      const textContent = `No answer from the dashboard (${error.message}). Trying again. ${since}`;
      Object.assign(byId("headline"), { textContent, className: "bad" });
    });
    document.body.classList.toggle("disconnected", !state);
    if (state) {
      heard = new Date();
      show(state);
    }
  }
}

if (report) show(report.state);
else follow();
