// The cards, the headline and the addresses. A report carries its data; the dashboard asks.
"use strict";

const byId = (id) => document.getElementById(id);
const report = byId("report") && JSON.parse(byId("report").textContent);
const POLL_MS = 1000, PATIENCE_MS = 8000;

let order = report ? RAREST_FIRST : LATEST_FIRST;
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
  const table = byId("candidates");
  table.hidden = candidates.length === 0;
  byId("no-candidates").hidden = !table.hidden;
  fillTable(table, COLUMNS, candidates, order, (wanted) => {
    order = wanted;
    showTable();
  });
}

function showNotices(notices) {
  // Writing the same again would undo a reader's selection.
  if (byId("notices").textContent === notices.join("")) return;
  byId("notices").replaceChildren(...notices.map((notice) => element("li", {}, notice)));
}

async function getJson(url) {
  const response = await fetch(beside(url), { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(`status ${response.status}`, { cause: response.status });
  return response.json();
}

const NO_PLOTS = report
  ? "A report plots only its highest-ranked candidates. coinc.xml.gz holds this one's SNR series."
  : "The series come a few seconds after a candidate, and are kept for the latest 200.";

function whyUnknown() {
  if (!report) return "There is no such candidate in the events.jsonl of this dashboard's --out.";
  return report.state.is_full
    ? "This report has no such candidate among its most significant. events.jsonl has them all."
    : "This report has no such candidate. The address may be of another search.";
}

// The address PAGE#ID opens a candidate's window.
function followAddress() {
  const listed = candidates.some((c) => addressOf(c) === location.hash);
  if (opened?.address === location.hash && !(opened.isUnknown && listed)) return;
  opened = location.hash ? { address: location.hash, isUnknown: false, shown: "" } : null;
  if (!opened) return byId("detail").close();
  byId("detail-title").textContent = location.hash.slice(1);
  byId("detail-body").replaceChildren(paragraph("empty", "Loading"));
  // The window covers the page, so it takes the search's health along.
  if (!report) byId("detail-bar").append(byId("headline"));
  if (!byId("detail").open) byId("detail").showModal();
  keepShowing(opened);
}

// Returns null if there is no such candidate. The dashboard also knows those that it does not list.
async function detailAt(address) {
  if (report) {
    const candidate = candidates.find((c) => addressOf(c) === address);
    return candidate ? { candidate, ...report.details[candidate.id] } : null;
  }
  if (!/^#[\w-]+$/.test(address)) return null;
  return getJson(`api/candidates/${address.slice(1)}`).catch((error) => {
    if (error.cause === 404) return null;
    throw error;
  });
}

function showDetail(detail) {
  const c = detail.candidate, body = byId("detail-body");
  byId("detail-title").replaceChildren(c.name ? `${c.name}: ` : "", `${c.id} at ${c.utc} UTC`, ...marksOf(c));
  showCandidate(body, c, detail, { withStrain: true, whyNoPlots: NO_PLOTS });
  if (isInjection(c)) body.prepend(paragraph("injected", injectionWords(c, report?.state.injections)));
}

// The series come when the candidate is final, and a sky map later still.
async function keepShowing(visit) {
  const say = (words) => byId("detail-body").replaceChildren(paragraph("empty", words));
  while (opened === visit) {
    const detail = await detailAt(visit.address).catch((error) => error);
    if (opened !== visit) return;
    if (detail === null) {
      visit.isUnknown = true;
      return say(whyUnknown());
    }
    if (detail instanceof Error) {
      if (!visit.shown) say(`The dashboard does not answer (${detail.message}).`);
    } else {
      const now = JSON.stringify([detail.candidate.revision, Boolean(detail.plots), detail.files, detail.why_no_map]);
      if (now !== visit.shown) showDetail(detail);
      visit.shown = now;
    }
    if (report) return;
    await new Promise((resolve) => setTimeout(resolve, 2 * POLL_MS));
  }
}

addEventListener("hashchange", followAddress);
byId("detail").addEventListener("close", () => {
  // This comes a moment after the closing, when another address may have been followed already.
  if (byId("detail").open) return;
  document.querySelector("header").append(byId("headline"));
  if (opened?.address !== location.hash) return;
  opened = null;
  history.replaceState(null, "", document.URL.split("#")[0]);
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
  showNotices(state.notices);
  candidates = state.candidates;
  byId("count").textContent = countWords(state, report ? "most significant" : "latest");
  showTable();
  showOverview(state);
  followAddress();
}

function showBest(best, { state, details }) {
  const link = (c) => element("a", { href: addressOf(c) }, `${c.utc} UTC`);
  byId("best").hidden = false;
  byId("best-title").append("Best candidate: ", link(best),
    `, with a false-alarm rate of ${falseAlarms(best)}`, ...marksOf(best));
  if (isInjection(best)) {
    const other = inOrder(state.candidates, RAREST_FIRST).find((c) => !isInjection(c));
    byId("verdict").append(injectionWords(best, state.injections));
    if (other) byId("verdict").append(" The best that is no injection is at ", link(other), `, with ${falseAlarms(other)}.`);
  } else {
    byId("verdict").append(verdict(best, state.searched_s));
  }
  showCandidate(byId("best-body"), best, details[best.id], { withStrain: false, whyNoPlots: NO_PLOTS });
}

function showReport({ state }) {
  byId("no-candidates").textContent = "The search had no candidate at all.";
  byId("plots").before(element("h2", { className: "chapter" }, "The data and the search"), byId("state"));
  const best = state.candidates.find((c) => c.id === state.best);
  if (best) showBest(best, report);
  showCatalogue(byId("catalogue"), state);
  // One event is best shown in full. Of several, their list comes first.
  if (state.events > 1) byId("best").before(byId("catalogue"));
  byId("findings").hidden = false;
  byId("catalogue").after(byId("findings"));
  showFindings(byId("findings"), state);
  byId("state").after(byId("days"));
  showDays(byId("days"), state.days);
  show(state);
}

// `last` is the latest state that came, and `heard` is when it did.
function showSilence(error, last, heard) {
  const since = last ? `What is shown is from ${heard.toISOString().slice(11, 19)} UTC. If the search has ended: ${last.command}` : "";
  Object.assign(byId("headline"), last?.has_ended
    ? { textContent: `${last.headline}. To open its results again, run: ${last.command}`, className: last.level }
    : { textContent: `No answer from the dashboard (${error.message}). Trying again. ${since}`, className: "bad" });
  document.body.classList.toggle("disconnected", !last?.has_ended);
  if (last?.has_ended) byId("state").hidden = true;
}

async function follow() {
  document.body.classList.add("live");
  for (let last = null, heard = null; ; await new Promise((resolve) => setTimeout(resolve, POLL_MS))) {
    const state = await getJson("api/state").catch((error) => showSilence(error, last, heard));
    if (!state) continue;
    [last, heard] = [state, new Date()];
    document.body.classList.remove("disconnected");
    byId("state").hidden = false;
    show(state);
  }
}

if (report) showReport(report);
else follow();
