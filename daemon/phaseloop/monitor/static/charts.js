// Draws on canvases. Sizes are in units of the page's font, so that they grow with the screen.

const ROSE_BINS = 24;
const SCALE_STEPS = [1, 1.5, 2, 3, 5, 7, 10];

export const signed = (value) =>
  Math.round(value) ? (value > 0 ? "+" : "−") + Math.abs(Math.round(value)) : "0";

export function short(value) {
  const rounded = Number(value.toPrecision(value >= 100 ? 3 : 2));
  return rounded && (rounded < 0.001 || rounded >= 1e6) ? rounded.toExponential() : String(rounded);
}

// A cleared canvas, with a pen that counts in the page's pixels.
export function sheet(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const style = getComputedStyle(canvas);
  const [across, down] = [width, height].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== across || canvas.height !== down) [canvas.width, canvas.height] = [across, down];
  const pen = canvas.getContext("2d");
  const em = parseFloat(style.fontSize);
  const colour = (name) => style.getPropertyValue(`--${name}`);
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  Object.assign(pen, { font: `${0.9 * em}px ${style.fontFamily}`, textBaseline: "middle", lineJoin: "round" });
  return {
    pen, width, height, em, colour,
    // A null among the points lifts the pen.
    line(points, name, thickness, dashes = []) {
      pen.beginPath();
      points.forEach((point, k) => point && pen[points[k - 1] ? "lineTo" : "moveTo"](...point));
      Object.assign(pen, { strokeStyle: colour(name), lineWidth: thickness });
      pen.setLineDash(dashes);
      pen.stroke();
      pen.setLineDash([]);
    },
    circle(x, y, radius, fill, edge = fill, thickness = 0.12 * em) {
      pen.beginPath();
      pen.arc(x, y, radius, 0, 2 * Math.PI);
      Object.assign(pen, { fillStyle: fill && colour(fill), strokeStyle: colour(edge), lineWidth: thickness });
      if (fill) pen.fill();
      pen.stroke();
    },
    label(text, x, y, textAlign = "center", name = "quiet") {
      Object.assign(pen, { textAlign, fillStyle: colour(name) });
      pen.fillText(text, x, y);
    },
  };
}

function roundUp(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * SCALE_STEPS.find((step) => step * decade >= value * 0.999);
}

let reach = 0; // of the trace's axis. It changes only when it must, or sizes could not be compared

// New samples wipe over old ones, as on a bedside monitor, so that each pulse stays where it fell.
export function drawTrace(canvas, trace) {
  const { pen, width, height, em, line, circle, label } = sheet(canvas);
  if (!trace) return;
  const narrow = width < 35 * em; // then half as much is shown, or cycles would run together
  const span_s = trace.span_s / (narrow ? 2 : 1);
  const { start, step_s, low, high, band, size, unit, pulses } = trace;
  if (size && (size > reach || size < reach / 2.5)) reach = roundUp(size);
  const scale = reach || 1;
  const names = [`+${short(scale)}`, unit.slice(0, 10) || "0", `−${short(scale)}`];
  const left = Math.max(...names.map((name) => pen.measureText(name).width)) + 0.5 * em;
  const [top, bottom] = [0.7 * em, height - 1.3 * em];
  const x = (time) => left + (width - left) * (((time / span_s) % 1 + 1) % 1);
  const y = (value) => (top + bottom) / 2 - (bottom - top) / 2 * Math.max(-1, Math.min(1, value / scale));
  [scale, 0, -scale].forEach((value, k) => {
    line([[left, y(value)], [width, y(value)]], "rule", 1);
    label(names[k], left - 0.4 * em, y(value), "right");
  });
  const bar_s = 10 ** Math.floor(Math.log10(0.7 * span_s));
  const bar = (width - left) * bar_s / span_s;
  line([[width - bar, height - 0.5 * em], [width, height - 0.5 * em]], "quiet", 2);
  label(`${short(bar_s)} s`, width - bar - 0.4 * em, height - 0.5 * em, "right");

  const first = Math.ceil(band.length - 0.97 * span_s / step_s); // the gap ahead of the newest sample
  const path = (...series) => band.flatMap((_, k) => {
    const at = x(start + k * step_s);
    if (k < first || band[k] === null || low[k] === null) return [null];
    const points = series.map((values) => [at, y(values[k])]);
    return at < x(start + (k - 1) * step_s) ? [null, ...points] : points;
  });
  line(path(low, high), "raw", 1);
  line(path(band), "band", 0.16 * em);
  for (const [at, sham] of pulses) {
    const place = (at - start) / step_s;
    const [before, after] = [band[Math.floor(place)], band[Math.ceil(place)]];
    if (place < first) continue;
    const value = (before ?? 0) + ((after ?? before ?? 0) - (before ?? 0)) * (place % 1);
    line([[x(at), bottom], [x(at), bottom - 0.6 * em]], sham ? "ink" : "stim", 0.12 * em);
    circle(x(at), y(value), 0.27 * em, sham ? "panel" : "stim", sham ? "ink" : "stim");
  }
  const newest = x(start + (band.length - 1) * step_s);
  line([[newest, top], [newest, bottom]], "ink", 1.5);
}

export function drawSpectrum(canvas, spectrum, { frequency_hz, range_hz, snr_db, min_snr_db }) {
  const { pen, width, height, em, colour, line, circle, label } = sheet(canvas);
  if (!spectrum) return label("Gathering signal…", width / 2, height / 2);
  const { hz, db } = spectrum;
  const most = 10 * Math.ceil((Math.max(...db) + 1) / 10);
  const least = Math.max(most - 60, Math.min(most - 20, 10 * Math.floor(Math.min(...db) / 10)));
  const [left, right, top, bottom] = [2.4 * em, width - 0.3 * em, 0.8 * em, height - 1.3 * em];
  const x = (f) => left + (right - left) * Math.log(f / hz[0]) / Math.log(hz.at(-1) / hz[0]);
  const y = (value) => top + (bottom - top) * Math.min(1, (most - value) / (most - least));
  Object.assign(pen, { fillStyle: colour("band"), globalAlpha: 0.13 });
  pen.fillRect(x(range_hz[0]), top, x(range_hz[1]) - x(range_hz[0]), bottom - top);
  pen.globalAlpha = 1;
  const step = (bottom - top) / (most - least) * 10 < 1.2 * em ? 20 : 10;
  for (let value = most; value >= least; value -= step) {
    line([[left, y(value)], [right, y(value)]], "rule", 1);
    label(value === most ? "dB" : String(value).replace("-", "−"), left - 0.4 * em, y(value), "right");
  }
  label("Hz", left - 0.4 * em, height - 0.5 * em, "right");
  for (let decade = 0.01; decade < hz.at(-1); decade *= 10) {
    for (const f of [decade, 2 * decade, 5 * decade]) {
      if (x(f) < left + 0.6 * em || x(f) > right - 0.5 * em) continue;
      line([[x(f), bottom], [x(f), bottom + 0.25 * em]], "quiet", 1);
      label(short(f), x(f), height - 0.45 * em);
    }
  }
  line(hz.map((f, k) => [x(f), y(db[k])]), "band", 0.14 * em);
  if (frequency_hz === null) return;
  const nearest = hz.reduce((best, f, k) =>
    (Math.abs(f - frequency_hz) < Math.abs(hz[best] - frequency_hz) ? k : best), 0);
  const found = snr_db !== null && snr_db >= (min_snr_db ?? -Infinity);
  line([[x(frequency_hz), bottom], [x(frequency_hz), y(db[nearest])]], "ink", 1.5, [4, 4]);
  if (found) circle(x(frequency_hz), y(db[nearest]), 0.25 * em, "ink");
}

// The peak is at the top, and time runs clockwise. A wedge's area is in proportion to its count.
export function drawRose(canvas, { errors_deg, target_deg, bias_deg }) {
  const { pen, width, height, em, colour, line, circle, label } = sheet(canvas);
  const radius = Math.max(em, Math.min(width / 2 - 3.1 * em, height / 2 - 1.2 * em));
  const [x, y, target] = [width / 2, height / 2, target_deg ?? 0];
  const turn = (degrees) => (degrees - 90) * Math.PI / 180;
  const at = (degrees, far) => [x + far * Math.cos(turn(degrees)), y + far * Math.sin(turn(degrees))];
  const names = target_deg === null
    ? ["target", "late", "opposite", "early"]
    : ["peak", "falling", "trough", "rising"];
  circle(x, y, radius, null, "rule", 1.5);
  names.forEach((name, k) => {
    line([[x, y], at(90 * k, radius)], "rule", 1);
    label(name, ...at(90 * k, radius + (k % 2 ? 0.4 : 0.75) * em), ["center", "left", "center", "right"][k]);
  });
  const wide = 360 / ROSE_BINS;
  const counts = new Array(ROSE_BINS).fill(0);
  for (const error of errors_deg) counts[(Math.round(error / wide) + ROSE_BINS) % ROSE_BINS] += 1;
  Object.assign(pen, { fillStyle: colour("stim"), strokeStyle: colour("panel"), lineWidth: 1 });
  counts.forEach((count, k) => {
    if (!count) return;
    pen.beginPath();
    pen.moveTo(x, y);
    const far = 0.94 * radius * Math.sqrt(count / Math.max(...counts));
    pen.arc(x, y, far, turn(target + (k - 0.5) * wide), turn(target + (k + 0.5) * wide));
    pen.closePath();
    pen.fill();
    pen.stroke();
  });
  line([[x, y], at(target, radius + 0.2 * em)], "band", 0.18 * em);
  if (bias_deg !== null) circle(...at(target + bias_deg, radius), 0.22 * em, "ink");
}

// The change of amplitude at each target. An early band is cut off, or it would flatten the rest.
export function drawSearch(canvas, { curve, blocks, best_deg, margin_deg, target_deg }) {
  const { pen, width, height, em, colour, line, circle, label } = sheet(canvas);
  const sizes = [...blocks.map(([, change]) => change), ...curve.map(([, , middle]) => middle)];
  const most = roundUp(1.1 * Math.max(9, ...sizes.map(Math.abs)));
  const left = pen.measureText(`${signed(most)}%`).width + 0.5 * em;
  const [right, top, bottom] = [width - 1.1 * em, 0.8 * em, height - 1.3 * em];
  const x = (degrees) => left + (right - left) * Math.max(0, Math.min(1, degrees / 360));
  const y = (change) => (top + bottom) / 2 - (bottom - top) / 2 * Math.max(-1, Math.min(1, change / most));
  for (const change of [most, 0, -most]) {
    line([[left, y(change)], [right, y(change)]], "rule", 1);
    label(change ? `${signed(change)}%` : "rest", left - 0.4 * em, y(change), "right");
  }
  const step = right - left < 12 * em ? 180 : 90;
  for (let degrees = 0; degrees <= 360; degrees += step) label(`${degrees}°`, x(degrees), height - 0.45 * em);
  Object.assign(pen, { fillStyle: colour("good"), globalAlpha: 0.25 });
  for (const best of best_deg === null ? [] : [best_deg - 360, best_deg, best_deg + 360]) {
    pen.fillRect(x(best - margin_deg), top, x(best + margin_deg) - x(best - margin_deg), bottom - top);
  }
  const edge = (column) => curve.map((row) => [x(row[0]), y(row[column])]);
  pen.fillStyle = colour("band");
  pen.beginPath();
  for (const point of [...edge(1), ...edge(3).reverse()]) pen.lineTo(...point);
  pen.fill();
  pen.globalAlpha = 1;
  line([[x(target_deg), top], [x(target_deg), bottom]], "ink", 1.5, [4, 4]);
  line(edge(2), "band", 0.14 * em);
  for (const [degrees, change] of blocks) circle(x(degrees), y(change), 0.12 * em, "stim");
}
