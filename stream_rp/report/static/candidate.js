// One candidate: at the head of a report, and in the window that its address opens.
"use strict";

// The page's own address may hold the password, and a browser fetches no address that does.
const beside = (path) => Object.assign(new URL(path, location.href), { username: "", password: "" }).href;

const addressOf = (c) => `#${encodeURIComponent(c.id)}`;
const fileOf = (c, name) => `candidates/${encodeURIComponent(c.id)}/${encodeURIComponent(name)}`;
const paragraph = (className, ...content) => element("p", { className }, ...content);
const marksOf = (c) =>
  isInjection(c) ? [" ", element("mark", {}, isOfTheSet(c) ? `injection ${c.injection}` : "HW injection")] : [];

function story(c, detail) {
  const terms = reasons(c).map(([name, value, words]) =>
    element("li", {}, element("b", {}, value), element("span", {}, element("strong", {}, `${name}. `), words)));
  const files = detail.files.map((name) => element("a", { href: fileOf(c, name) }, name));
  return element("div", { className: "panel story" },
    paragraph("facts", facts(c)),
    paragraph("source", whatItIs(c)),
    element("h3", {}, `Why it ranks ${c.ranking_statistic.toFixed(1)}`),
    element("ul", { className: "why" }, ...terms),
    paragraph("rate", howRare(c)),
    files.length ? paragraph("files", `Files in the output folder's candidates/${c.id}: `, ...files) : "");
}

const NO_MAP = {
  insignificant: "Only significant candidates get one (see --alert-far).",
  coming: "The sky map is being made.",
  elsewhere: "It goes into the --out of the events service, which this dashboard does not share.",
  lacking: "The output folder has no sky map of this candidate.",
};

// A later revision has other pictures under the same names, which the browser must not take from its cache.
function picture(c, detail, name, what, alt) {
  const path = fileOf(c, name);
  const onerror = ({ target }) => target.replaceWith(paragraph("empty",
    `The ${what} is ${path} in the output folder, which this page cannot reach from where it is.`));
  return element("img", { onerror, alt, src: detail.pictures?.[name] ?? `${beside(path)}?revision=${c.revision}` });
}

function skyMap(c, detail) {
  return element("div", { className: "panel" }, element("h2", {}, "Sky map"), detail.files.includes("skymap.png")
    ? picture(c, detail, "skymap.png", "sky map", "Sky map, with the 90% region")
    : paragraph("empty", NO_MAP[detail.why_no_map ?? "insignificant"]));
}

function posterior(c, detail) {
  const alt = "Corner plot of masses and spins, distance against inclination, and the likeliest waveform";
  return element("div", { className: "panel posterior" }, element("h2", {}, "Posterior"),
    picture(c, detail, "posterior.png", "posterior's picture", alt));
}

// `container` must be on the page already, since a plot takes its size from it.
function showCandidate(container, c, detail, { withStrain, whyNoPlots }) {
  container.querySelectorAll(".plot").forEach((plot) => Plotly.purge(plot));
  container.replaceChildren(element("div", { className: "beside" }, story(c, detail), skyMap(c, detail)));
  if (detail.files.includes("posterior.png")) container.append(posterior(c, detail));
  if (detail.plots) drawCandidate(container, detail.plots, withStrain);
  else container.append(paragraph("empty", whyNoPlots));
}
