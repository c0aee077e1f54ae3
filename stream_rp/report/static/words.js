// A candidate in words. A stored one may have no estimate, no terms and no source.
"use strict";

// A replay's candidates have a final rate and probability, from the whole search. These count first.
const bestRate = (c) => c.far_final_hz ?? c.far_estimate_hz ?? c.far_hz;
const bestP = (c) => c.p_astro_final ?? c.p_astro;
const hasFinalP = (c) => typeof c.p_astro_final === "number";
const isPLimit = (c) => c.p_astro_is_lower_limit && !hasFinalP(c);
const isBeyondSlides = (c) => c.far_hz === null || c.far_is_upper_limit;
const isLikelySignal = (c) => bestP(c) > 0.5;
const pText = (p) => p > 0.995 ? "> 0.99" : p < 0.005 ? "< 0.01" : p.toFixed(2);
const isOfTheSet = (c) => Number.isInteger(c.injection);
const isInjection = (c) => isOfTheSet(c) || c.hardware_injection === true;
const plural = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const signed = (value) => `${value < -0.05 ? "−" : "+"}${Math.abs(value).toFixed(1)}`;

function duration(seconds) {
  const units = [["yr", 31557600], ["d", 86400], ["h", 3600], ["min", 60], ["s", 1]];
  const [unit, length] = units.find(([, length]) => seconds >= length) ?? units.at(-1);
  const count = Number((seconds / length).toPrecision(3));
  return `${count < 1e6 ? count : count.toExponential(0)} ${unit}`;
}

function falseAlarms(c) {
  if (bestRate(c) === null) return "unknown";
  const rate = `1 / ${duration(1 / bestRate(c))}`;
  if (c.far_final_hz) return c.far_final_is_modelled ? `~ ${rate}` : rate;
  if (!isBeyondSlides(c)) return rate;
  return `${c.far_estimate_hz ? "~" : "<"} ${rate}`;
}

const sitesOf = (c) =>
  Object.entries(c.detectors).map(([name, own]) => `${name} ${own.snr.toFixed(1)}`).join(", ");

// Where p_astro is only a lower limit, the share of noise is no verdict, and comes last.
function classesOf(c) {
  const isLimit = isPLimit(c);
  const weight = ([name, p]) => isLimit && name === "Terrestrial" ? -1 : p;
  return Object.entries(c.final_classification ?? c.classification ?? {})
    .filter(([, p]) => p >= 0.005)
    .sort((a, b) => weight(b) - weight(a))
    .map(([name, p]) => {
      const [kind, bound] = name === "Terrestrial" ? ["noise", "at most"] : [name, "at least"];
      const percent = (100 * p).toFixed(0);
      return isLimit && percent !== "100" ? `${kind} ${bound} ${percent}%` : `${kind} ${percent}%`;
    });
}

// `injections` is the content of found-and-missed.json, which only a report has.
function injectionWords(c, injections) {
  if (!isOfTheSet(c)) return "A detector's state vector tells of a hardware injection at this time, so this is no detection.";
  const own = injections?.listed.find(({ row }) => row === c.injection);
  const source = own ? `: ${own.mass1.toFixed(1)} + ${own.mass2.toFixed(1)} M☉ at ${own.distance.toFixed(0)} Mpc` : "";
  return `This is an injection, and no detection. It is row ${c.injection} of the injection set${source}.`;
}

function remarks(c) {
  return [
    c.below_threshold && "not published",
    c.early_warning_seconds > 0 && `${c.early_warning_seconds.toFixed(0)} s early`,
    c.flagged?.length > 0 && `flagged in ${c.flagged.join(", ")}`,
    c.missing?.length > 0 && `without ${c.missing.join(", ")}`,
  ].filter(Boolean);
}

function harmonicsOf(c) {
  const each = Object.entries(c.harmonic_snr ?? {}).map(([name, snr]) => `${name} ${snr.toFixed(1)}`);
  return each.length ? [`SNR in further harmonics: ${each.join(", ")}`] : [];
}

function facts(c) {
  const t = c.template;
  return [
    `GPS ${c.gps}`,
    `SNR ${c.network_snr.toFixed(1)} (${sitesOf(c)})`,
    `template ${t.mass1.toFixed(2)} + ${t.mass2.toFixed(2)} M☉`,
    `spins ${t.spin1z.toFixed(2)}, ${t.spin2z.toFixed(2)}`,
    ...harmonicsOf(c),
    ...remarks(c),
  ].join(" · ");
}

function interval(points) {
  const digits = Math.min(6, Math.max(0, 1 - Math.floor(Math.log10(points[2] - points[0])) || 0));
  const [low, middle, high] = points.map((point) => point.toFixed(digits));
  return `${middle} (${low} to ${high})`;
}

function whatItIs(c) {
  const hasIntervals = c.chirp_mass_interval && c.distance_interval_mpc;
  return [
    c.classification && `${classesOf(c).join(", ")}.`,
    isPLimit(c) && "The background is too short to tell how much likelier a signal is.",
    hasIntervals && `If it is a signal, its chirp mass is ${interval(c.chirp_mass_interval)} M☉ ` +
      `and its distance ${interval(c.distance_interval_mpc)} Mpc, with 90% intervals.`,
    c.intervals_withheld,
    c.sky_area_90_deg2 && `90% of its sky map lies in ${Number(c.sky_area_90_deg2.toPrecision(2)).toLocaleString("en")} deg².`,
    c.properties && Object.values(c.properties).some((p) => p >= 0.005) &&
      `${Object.entries(c.properties).map(([name, p]) => `${name} ${pText(p)}`).join(", ")}.`,
    c.effective_samples && `Its posterior has ${plural(c.effective_samples, "effective sample")}.`,
    c.related?.length > 0 && `Its early warnings: ${c.related.join(", ")}.`,
  ].filter(Boolean).join(" ");
}

// In the time T, noise gives one at least as rare with the chance 1 - exp(-T far).
function verdict(c, observedS) {
  const chance = -Math.expm1(-observedS * bestRate(c));
  const searched = `in the ${observedS < 1000 ? `${observedS.toFixed(0)} s` : duration(observedS)} searched`;
  const percent = chance < 0.001 ? "below 0.1" : Number((100 * chance).toPrecision(2));
  const odds = `The chance that noise gives this ${searched} is ${percent}%.`;
  if (isLikelySignal(c)) return chance < 0.001 ? `Noise would almost never give this ${searched}.` : odds;
  if (chance > 0.05) return `Nothing stands out, among the masses that the bank covers. ${odds}`;
  return isPLimit(c) ? odds : `${odds} But signals are rarer still, so it is likelier noise.`;
}

const once = (rate) => `once in ${duration(1 / rate)}`;

function howRareInTheEnd(c) {
  const how = c.far_final_is_modelled
    ? `It outranks the whole search's background, and a model of that estimates noise this high ${once(c.far_final_hz)}.`
    : `Noise ranks this high ${once(c.far_final_hz)}, as counted in the whole search's background.`;
  const p = hasFinalP(c) ? ` With the fitted rate of signals, p_astro_final is ${pText(c.p_astro_final)}.` : "";
  const then = c.far_estimate_hz && hasFinalP(c)
    ? ` The data before it alone gave ${once(c.far_estimate_hz)} and p_astro ${pText(c.p_astro)}, as a live search would have.` : "";
  return how + p + then;
}

function howRare(c) {
  if (c.far_final_hz) return howRareInTheEnd(c);
  if (bestRate(c) === null) return "There was no background yet to give it a false-alarm rate.";
  const source = Object.keys(c.detectors).length > 1 ? "the time slides" : "this detector's past";
  const parts = [];
  if (!isBeyondSlides(c)) {
    parts.push(`Noise ranks this high ${once(c.far_hz)}, as counted in ${source}.`);
  } else {
    parts.push(c.far_hz === null
      ? "It came before there was any background."
      : `It outranks all of ${source}, where counting reaches only to ${once(c.far_hz)}.`);
    if (c.far_estimate_hz) parts.push(`A model of the background estimates ${once(c.far_estimate_hz)}.`);
  }
  return parts.join(" ");
}

// One detector's terms, less the sensitivity's offset, are 3 + ln(signal / glitch) - ln(rate of glitches).
// The search learns a rate between 1 / 10 s and 1 / 630 s, so where the two fit equally well that is 5.3 to 9.4.
const POOR_FIT = 5, CLEAR_FIT = 13;
// Noise in the other detectors adds this much in fewer than 2% of all follow-ups.
const CONFIRMED = 4;

// A candidate of 0.2 does not name the detector of its first terms. Its SNR tells which that is.
function rankedDetector(c) {
  const offBy = (name) => Math.abs(c.detectors[name].snr - Math.sqrt(2 * c.ranking_terms.snr));
  return c.trigger_detector ?? Object.keys(c.detectors).toSorted((a, b) => offBy(a) - offBy(b))[0];
}

function loudnessWords(value, _, c) {
  const first = rankedDetector(c), others = Object.keys(c.detectors).filter((name) => name !== first);
  const rest = others.length ? ` What was seen in ${others.join(" and ")} counts under “Other detectors”.` : "";
  return `The ranking starts from the trigger in ${first}, at SNR ${Math.sqrt(2 * value).toFixed(1)}.${rest}`;
}

function glitchWords(value, terms, c) {
  if (value > -1) return "They cost little: Gaussian noise is a likelier rival here than a glitch.";
  const left = terms.snr + terms.prior + value - (c.sensitivity_offset ?? 0);
  const clear = isLikelySignal(c) ? "A signal fits far better than the usual glitches" : "It is unlike the usual glitches";
  const fit = left > CLEAR_FIT ? clear
    : left > POOR_FIT ? "The shape does not settle which it is" : "A glitch fits as well, or better";
  return `A glitch could be as loud, so shape counts far more than loudness. ${fit}, ` +
    `which leaves ${left.toFixed(1)} from ${rankedDetector(c)}.`;
}

function networkWords(value, _, c) {
  if (Object.keys(c.detectors).length === 1) {
    return c.missing.some((input) => !input.includes(" shard "))
      ? "Their strain did not come in time, so it stands alone."
      : "None was on, or sensitive enough to count, so it stands alone.";
  }
  if (value > CONFIRMED) {
    return isLikelySignal(c)
      ? "They confirm it, with times, phases and amplitudes that one source can give."
      : "Their peaks would fit one source, but noise does that too, and it is not enough to make this a likely signal.";
  }
  if (value > 1) return "They give it weak support, as noise sometimes does.";
  if (value > -1) return "They neither support it nor speak against it.";
  const outweighed = isLikelySignal(c) ? ` What ${rankedDetector(c)} saw outweighs that.` : "";
  return `They should have seen such a signal, and did not.${outweighed}`;
}

const TERMS = new Map([
  ["snr", ["Loudness", loudnessWords]],
  ["prior", ["Prior odds", () => "This weighs how many signals have just these masses and this loudness."]],
  ["glitch", ["Glitch tests", glitchWords]],
  ["data_quality", ["Data quality", () => "The data-quality channel flags this time, in which glitches are more common."]],
  ["network", ["Other detectors", networkWords]],
]);

// Returns the name, the value and the reason of each term of the ranking.
function reasons(c) {
  return Object.entries(c.ranking_terms ?? {}).map(([key, value]) => {
    const [name, words] = TERMS.get(key) ?? [key, () => ""];
    return [name, signed(value), words(value, c.ranking_terms, c)];
  });
}
