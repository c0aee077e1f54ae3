// The cards, the table and the addresses. A report carries its data; the dashboard asks.
"use strict";

const byId = (id) => document.getElementById(id);
const report = byId("report") && JSON.parse(byId("report").textContent);
const POLL_MS = 1000, PATIENCE_MS = 8000;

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
// A report begins with its most significant candidate, and the dashboard with its latest.
let order = report ? { column: 1, sign: 1 } : { column: 0, sign: -1 };
let candidates = [], shownTable = "", opened = null;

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
  const sorted = candidates.toSorted((a, b) =>
    order.sign * (key(a) - key(b)) || b.ranking_statistic - a.ranking_statistic);
  table.tBodies[0].replaceChildren(...sorted.map(tableRow));
}

function tableRow(c) {
  const cells = COLUMNS.map(([, , text], column) =>
    element("td", {}, column ? text(c) : element("a", { href: addressOf(c) }, text(c))));
  const onclick = (event) => {
    if (!event.target.closest("a")) location.hash = addressOf(c);
  };
  return element("tr", { className: c.below_threshold ? "below" : "", onclick }, ...cells);
}

async function getJson(url) {
  const response = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response.json();
}

const NO_PLOTS = report
  ? "A report plots only its highest-ranked candidates. coinc.xml.gz holds this one's SNR series."
  : "The series come a few seconds after a candidate, and are kept for the latest 200.";

// The address PAGE#ID opens a candidate's window.
function followAddress() {
  const candidate = candidates.find((c) => addressOf(c) === location.hash);
  if (opened?.address === location.hash && (opened.isKnown || !candidate)) return;
  opened = location.hash ? { address: location.hash, isKnown: Boolean(candidate), shown: "" } : null;
  if (!opened) return byId("detail").close();
  byId("detail-title").textContent = candidate ? `${candidate.id} at ${candidate.utc} UTC` : location.hash.slice(1);
  byId("detail-body").replaceChildren(paragraph("empty", candidate
    ? "Loading"
    : "This page has no such candidate. It holds 1000 at most, and events.jsonl has them all."));
  if (!byId("detail").open) byId("detail").showModal();
  if (candidate) keepShowing(candidate, opened);
}

// The series come when the candidate is final, and a sky map later still.
async function keepShowing(candidate, visit) {
  while (opened === visit) {
    const latest = candidates.find((c) => c.id === candidate.id) ?? candidate;
    try {
      const detail = report ? report.details[candidate.id]
        : await getJson(`api/candidates/${encodeURIComponent(candidate.id)}`);
      const now = JSON.stringify([latest.revision, Boolean(detail.plots), detail.files]);
      if (opened === visit && now !== visit.shown) {
        showCandidate(byId("detail-body"), latest, detail, { withStrain: true, whyNoPlots: NO_PLOTS });
      }
      visit.shown = now;
    } catch (error) {
      if (opened === visit && !visit.shown) byId("detail-body").firstChild.textContent = `No answer yet (${error.message})`;
    }
    if (report) return;
    await new Promise((resolve) => setTimeout(resolve, 2 * POLL_MS));
  }
}

addEventListener("hashchange", followAddress);
byId("detail").addEventListener("close", () => {
  // This comes a moment after the closing, when another address may have been followed already.
  if (byId("detail").open || opened?.address !== location.hash) return;
  opened = null;
  history.replaceState(null, "", location.href.split("#")[0]);
});

// A report leaves out the plots that have no two points. The dashboard says what they wait for.
function showOverview(state) {
  const container = byId("plots");
  if (!container.hasChildNodes()) {
    container.append(...OVERVIEW.map(([title, explanation]) => panel(title, explanation)));
  }
  OVERVIEW.forEach(([, , paint], number) => {
    const target = container.children[number];
    paint(target, state);
    const traces = target.querySelector(".plot").data ?? [];
    target.hidden = Boolean(report) && traces.every((trace) => trace.x.length < 2);
  });
  if (report) container.querySelectorAll(":scope > :not([hidden]) .plot").forEach((plot) => Plotly.Plots.resize(plot));
}

function show(state) {
  Object.assign(byId("headline"), { textContent: state.headline, className: state.level });
  showCards(byId("detectors"), state.detectors);
  showCards(byId("services"), state.services);
  candidates = state.candidates;
  showTable();
  showOverview(state);
  followAddress();
}

function showReport({ state, details }) {
  byId("no-candidates").textContent = "The search had no candidate at all.";
  byId("plots").before(element("h2", { className: "chapter" }, "The data and the search"), byId("state"));
  const best = state.candidates.find((c) => c.id === state.best);
  if (best) {
    byId("best").hidden = false;
    byId("best-title").append("Best candidate: ", element("a", { href: addressOf(best) }, `${best.utc} UTC`),
      `, with a false-alarm rate of ${falseAlarms(best)}`);
    byId("verdict").textContent = verdict(best, state.searched_s);
    showCandidate(byId("best-body"), best, details[best.id], { withStrain: false, whyNoPlots: NO_PLOTS });
  }
  byId("findings").hidden = false;
  showFindings(byId("findings"), state);
  show(state);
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

if (report) showReport(report);
else follow();
