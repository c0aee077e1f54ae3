// The plots. Nothing here knows whether the data are live or from a replay.
"use strict";

const SITE_COLOURS = {
  H1: "#ee0000", L1: "#4ba6ff", V1: "#9b59b6", K1: "#ffb200", G1: "#222222", I1: "#b0dd8b",
};
const OTHER_COLOURS = ["#1c2430", "#1b9e77", "#d95f02", "#7570b3", "#a6761d", "#666666"];
const colourOf = (name, number = 0) =>
  SITE_COLOURS[name] ?? OTHER_COLOURS[number % OTHER_COLOURS.length];

// Text always goes in as text, never as markup.
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function panel(title, explanation) {
  return element("div", { className: "panel" }, element("h2", {}, title),
    element("div", { className: "plot" }), element("p", { className: "empty" }, explanation));
}

function draw(target, traces, x, y, more = {}) {
  const plot = target.querySelector(".plot");
  plot.hidden = traces.length === 0;
  target.querySelector(".empty").hidden = !plot.hidden;
  if (plot.hidden) return;
  const axis = ({ label, ...rest }) => ({
    title: { text: label, standoff: 6 }, automargin: true, zeroline: false, gridcolor: "#e9edf2", ...rest,
  });
  Plotly.react(plot, traces, {
    margin: { l: 10, r: 10, t: 26, b: 10 },
    font: { family: "system-ui, sans-serif", size: 12 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    showlegend: true,
    uirevision: "kept",
    xaxis: axis(x),
    yaxis: axis(y),
    ...more,
  }, { displayModeBar: false, responsive: true });
}

const utc = (milliseconds) => new Date(milliseconds).toISOString().slice(0, -1);
const TIME = { label: "time of the data (UTC)", type: "date", nticks: 4, tickangle: 0,
  tickformatstops: [{ dtickrange: [null, 1000], value: "%H:%M:%S" }] };

// Stretches that lie far apart would be dots on an axis of dates. So the report cuts the long gaps out.
// Returns the axis, and the place on it of a time in milliseconds.
function timeAxis({ stretches }) {
  if (!stretches) return { axis: TIME, place: utc };
  // A date takes about a third of the narrowest plot.
  const last = stretches.at(-1), room = (last.place + last.end - last.start) / 3;
  const named = [stretches[0]];
  for (const own of stretches) if (own.place >= named.at(-1).place + room) named.push(own);
  const axis = {
    label: "time of the data, with long gaps cut out", type: "linear", tickangle: 0, showgrid: false,
    tickvals: named.map((own) => own.place), ticktext: named.map((own) => utc(own.start).slice(0, 10)), ticks: "outside",
  };
  const place = (time) => {
    const own = stretches.findLast(({ start }) => start <= time) ?? stretches[0];
    return own.place + Math.max(0, Math.min(time, own.end) - own.start);
  };
  return { axis, place };
}

function trends(state, quantity, { mode = "lines", scale = 1, usualStep = 1 } = {}) {
  const { place } = timeAxis(state);
  return Object.entries(state.trends[quantity] ?? {}).map(([name, trend], number) => {
    const x = [], y = [], text = [];
    trend.x.forEach((time, i) => {
      // A line is broken where there were no data.
      if (i && time - trend.x[i - 1] > 5000 * Math.max(trend.bin_s, usualStep)) {
        x.push(place(time));
        y.push(null);
        text.push("");
      }
      x.push(place(time));
      text.push(utc(time).slice(0, 19).replace("T", " "));
      y.push(trend.y[i] * scale);
    });
    const color = colourOf(name, number);
    return { name, x, y, text, hovertemplate: "%{y:.3g} at %{text}", mode, line: { color, width: 1.5 }, marker: { color, size: 4 } };
  });
}

const SLOW = { mode: "lines+markers", usualStep: 16 };
const NO_SPECTRUM = "The first spectrum comes after about 20 s of unbroken strain.";
const OVERVIEW = [
  ["Loudest SNR", "No trigger has passed the SNR threshold yet.", (target, state) =>
    draw(target, trends(state, "loudest_snr", { mode: "markers" }), timeAxis(state).axis,
      { label: "SNR", type: "log", tickvals: [5, 10, 20, 50, 100, 1000] })],
  ["Range for neutron stars", NO_SPECTRUM, (target, state) =>
    draw(target, trends(state, "range", SLOW), timeAxis(state).axis, { label: "range (Mpc)", rangemode: "tozero" })],
  ["Spectrum, and the one in the factors", NO_SPECTRUM, (target, state) => {
    const traces = Object.entries(state.spectra).flatMap(([name, kinds]) =>
      [["built", "factors", { width: 4 }, 0.3], ["present", "present", { width: 1 }, 1]]
        .filter(([kind]) => kinds[kind])
        .map(([kind, label, line, opacity]) => ({
          name: `${name} ${label}`, x: state.frequencies, y: kinds[kind], mode: "lines", opacity,
          line: { color: colourOf(name), ...line },
        })));
    draw(target, traces,
      { label: "frequency (Hz)", type: "log", range: [1.15, 3.01], tickvals: [20, 50, 100, 200, 500, 1000] },
      { label: "strain (1/√Hz)", type: "log", exponentformat: "power", dtick: 1 });
  }],
  ["Expected SNR loss", NO_SPECTRUM, (target, state) => {
    const { axis, place } = timeAxis(state);
    const shapes = state.updates.map(([name, time]) => ({
      type: "line", x0: place(time), x1: place(time), yref: "paper", y0: 0, y1: 1,
      line: { color: colourOf(name), width: 1.5, dash: "dot" },
    }));
    if (shapes.length) Object.assign(shapes[0], { name: "updates", showlegend: true });
    if (state.drift_threshold) {
      const y = 100 * state.drift_threshold;
      shapes.push({
        type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, name: "threshold", showlegend: true,
        line: { color: "#8892a0", width: 1, dash: "dash" },
      });
    }
    draw(target, trends(state, "drift", { ...SLOW, scale: 100 }), axis,
      { label: "SNR lost to drift (%)", rangemode: "tozero" }, { shapes });
  }],
  ["Latency", "This is measured while live data are being searched.", (target, state) =>
    draw(target, trends(state, "latency", { usualStep: 4 }), TIME,
      { label: "since data arrived (s)", rangemode: "tozero" })],
  ["Real-time factor", "This appears once some seconds of data have been searched.", (target, state) =>
    draw(target, trends(state, "real_time_factor", { mode: "lines+markers", usualStep: 8 }), timeAxis(state).axis,
      { label: "data time / work time", rangemode: "tozero" })],
];

function drawCandidate(container, plots, withStrain) {
  const time = { label: "time from the candidate (s)" };
  const grid = container.appendChild(element("div", { className: "grid series" }));
  const add = (title, explanation = "") => grid.appendChild(panel(title, explanation));
  const sites = Object.entries(plots);
  // All panels are in place before any is drawn, so that each has its final width.
  const snr = add("SNR series");
  const pictures = sites.map(([name]) => add(`${name}: Q-transform`, "Too little strain lies around the candidate."));
  const strains = withStrain ? sites.map(([name]) => add(`${name}: whitened strain, 20–400 Hz`)) : [];

  draw(snr, sites.map(([name, own]) =>
    ({ name, ...own.snr, mode: "lines", line: { color: colourOf(name) } })), time, { label: "SNR" });
  sites.forEach(([name, own], number) => {
    const picture = own.q && {
      type: "heatmap", ...own.q, colorscale: "Viridis", zmin: 0, zmax: 25, zsmooth: "best",
      colorbar: { title: { text: "normalized energy", side: "right" }, thickness: 10 },
    };
    draw(pictures[number], picture ? [picture] : [], time,
      { label: "frequency (Hz)", type: "log", tickvals: [20, 50, 100, 200, 500] }, { showlegend: false });
    if (!withStrain) return;
    draw(strains[number], [
      { name: "strain", ...own.strain, mode: "lines", line: { color: colourOf(name), width: 1 } },
      { name: "template", ...own.strain, y: own.template, mode: "lines", line: { color: "#1c2430", width: 1.5 } },
    ], time, { label: "whitened strain (σ)" });
  });
}
