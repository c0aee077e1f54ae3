// What a search paper shows: candidates against inverse false-alarm rate, injections and volume-time.
"use strict";

const YEAR_S = 31557600;
const IFAR_TICKS_S = [10, 60, 3600, 86400, YEAR_S, 100 * YEAR_S, 1e4 * YEAR_S];
const ifarTicks = (place = (seconds) => seconds) =>
  ({ tickvals: IFAR_TICKS_S.map(place), ticktext: IFAR_TICKS_S.map(duration) });

function drawForeground(target, foreground) {
  const { all, confident, grid_s: grid, observed_s: observed } = foreground;
  const longest = grid.at(-1);
  const lowest = 0.5;  // A count of zero has no place on a logarithmic axis.
  const bands = foreground.bands.map(([low, high], number) => ({
    x: [...grid, ...grid.toReversed()],
    y: [...high, ...low.toReversed()].map((count) => Math.max(count, lowest / 2)),
    name: "1, 2, 3σ", showlegend: number === 0, hoverinfo: "skip",
    mode: "none", fill: "toself", fillcolor: "rgba(92, 103, 118, 0.17)",
  }));
  const expected = {
    name: "noise", x: [grid[0], longest], y: [observed / grid[0], observed / longest],
    mode: "lines", line: { color: "#5c6776", width: 1.5, dash: "dash" }, hoverinfo: "skip",
  };
  const counted = ({ ifar_s: ifars, count }, name, color, size) => ({
    name, x: ifars.map((ifar) => Math.min(ifar, longest)), y: count, text: ifars.map(duration),
    hovertemplate: "%{y} at or above %{text}<extra></extra>",
    mode: "lines+markers", line: { color, width: 1, shape: "hv" }, cliponaxis: false,
    marker: { size: ifars.length > 100 ? size / 2 : size, symbol: ifars.map((ifar) => ifar > longest ? "triangle-right" : "circle") },
  });
  const curves = [counted(all, "all candidates", "#1a5fb4", 8)];
  if (confident) curves.push(counted(foreground.without_confident, `without ${plural(confident, "confident signal")}`, "#d95f02", 6));
  const highest = 1.3 * Math.max(all.count.at(-1) ?? 0, foreground.bands.at(-1)[1][0], 3);
  draw(target, [...bands, expected, ...curves],
    { label: "inverse false-alarm rate", type: "log", range: [grid[0], 1.5 * longest].map(Math.log10), ...ifarTicks() },
    { label: "number at or above it", type: "log", range: [lowest, highest].map(Math.log10), tickvals: [1, 3, 10, 30, 100, 300, 1000, 10000] });
  const omitted = foreground.without_injections ? "Injections and early warnings" : "Early warnings";
  target.append(paragraph("caption",
    "The rates are from the whole search's background, from which confident signals are removed. " +
    `Noise follows the dashed line within its Poisson bands, and signals lie to its right. ${omitted} are left out.`));
}

function drawInjections(target, { found, missed, counts, step }) {
  const chirpMass = (row) => (row.mass1 * row.mass2) ** 0.6 / (row.mass1 + row.mass2) ** 0.2;
  const rateOf = (row) => row.far_final_hz ?? row.far_estimate_hz;
  const points = (rows, name, outcome) => ({
    name: `${counts[name]} ${name}`, mode: "markers", x: rows.map(chirpMass), y: rows.map((row) => row.distance),
    text: rows.map((row) => `row ${row.row}, GPS ${row.gps_time.toFixed(2)}: ${outcome(row)}`),
    hovertemplate: "%{text}<extra></extra>",
  });
  const [cmin, cmax] = [60, 100 * YEAR_S].map(Math.log10);
  const marker = {
    size: 9, color: found.map((row) => -Math.log10(rateOf(row))), cmin, cmax,
    colorscale: "Viridis", reversescale: true, line: { color: "#1c2430", width: 0.5 },
    colorbar: { title: { text: "inverse false-alarm rate", side: "right" }, thickness: 10, ...ifarTicks(Math.log10) },
  };
  const traces = [
    { ...points(found, "found", (row) => `1 / ${duration(1 / rateOf(row))}`), marker, customdata: found.map(addressOf) },
    { ...points(missed, "missed", () => "missed"), marker: { size: 9, symbol: "x", color: "#b3261e" } },
  ];
  const tickvals = [1, 10, 100, 1000, 10000].flatMap((decade) => [decade, 2 * decade, 5 * decade]);
  const axis = (label, values) => Math.max(...values) > 5 * Math.min(...values) ? { label, type: "log", tickvals } : { label };
  const all = [...found, ...missed];
  draw(target, traces,
    axis("chirp mass in the detector frame (M☉)", all.map(chirpMass)),
    axis("luminosity distance (Mpc)", all.map((row) => row.distance)));
  target.querySelector(".plot").on("plotly_click", ({ points: [point] }) => {
    if (point.customdata) location.hash = point.customdata;
  });
  target.append(paragraph("caption", `${step > 1 ? `One in ${step} is shown. ` : ""}A click on one that was found opens its candidate.`));
}

function volumeTimePanel([title, header, rows]) {
  const typeset = (text) => text.replace("^3", "³").replace("+-", "±");
  const cells = rows.map((row) => row.map(typeset));
  return element("div", { id: "volume-time", className: "panel" }, element("h2", {}, typeset(title)),
    figuresTable(header, cells.slice(0, -1), cells.at(-1)),
    paragraph("caption", "The volume is comoving, and the time the source's. Times a rate of mergers, it is the number found above each threshold."));
}

function showFindings(container, { foreground, injections }) {
  const plots = [["Candidates against inverse false-alarm rate", drawForeground, foreground]];
  if (injections?.found.length || injections?.missed.length) {
    plots.push(["Found and missed injections", drawInjections, injections]);
  }
  const targets = plots.map(([title]) => container.appendChild(panel(title, "")));
  if (injections?.volume_time) container.after(volumeTimePanel(injections.volume_time));
  plots.forEach(([, paint, content], number) => paint(targets[number], content));
}
