// One candidate: at the head of a report, and in the window that its address opens.
"use strict";

const addressOf = (c) => `#${encodeURIComponent(c.id)}`;
const fileOf = (c, name) => `candidates/${encodeURIComponent(c.id)}/${encodeURIComponent(name)}`;
const paragraph = (className, ...content) => element("p", { className }, ...content);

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
    paragraph("files", "Files: ", ...(files.length ? files : ["none in this output folder"])));
}

function skyMap(c, detail) {
  const picture = detail.files.includes("skymap.png")
    ? element("img", { src: detail.skymap ?? fileOf(c, "skymap.png"), alt: "Sky map, with the 90% region" })
    : paragraph("empty", "Only significant candidates get one (see --alert-far).");
  return element("div", { className: "panel" }, element("h2", {}, "Sky map"), picture);
}

// `container` must be on the page already, since a plot takes its size from it.
function showCandidate(container, c, detail, { withStrain, whyNoPlots }) {
  container.querySelectorAll(".plot").forEach((plot) => Plotly.purge(plot));
  container.replaceChildren(element("div", { className: "beside" }, story(c, detail), skyMap(c, detail)));
  if (detail.plots) drawCandidate(container, detail.plots, withStrain);
  else container.append(paragraph("empty", whyNoPlots));
}
