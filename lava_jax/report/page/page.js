"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const [player, timeline, overlay, caption, showMap, original, hearOriginal, sameCrop] =
  ["player", "timeline", "overlay", "caption", "show-map", "original", "hear-original", "same-crop"].map(byId);
// Half a millisecond inside a frame, so that rounding never shows the one before.
const NUDGE = 0.0005;
let now = 0;
let excerpt = null; // what a "Hear" button plays: { voice, end }

function clock(seconds) {
  const hundredths = Math.round(seconds * 100);
  const minutes = Math.floor(hundredths / 6000);
  const head = minutes < 60 ? minutes : `${Math.floor(minutes / 60)}:${String(minutes % 60).padStart(2, "0")}`;
  return `${head}:${((hundredths % 6000) / 100).toFixed(2).padStart(5, "0")}`;
}

const covering = (spans, time) => spans.find((span) => span.start <= time && time < span.end);
const line = (path, x0, y0, x1, y1) => (path.moveTo(x0, y0), path.lineTo(x1, y1));

function outline({ columns, rows, bits }) {
  const bytes = atob(bits);
  const on = (x, y) => {
    const index = y * columns + x;
    return x >= 0 && x < columns && y >= 0 && y < rows && (bytes.charCodeAt(index >> 3) >> (7 - (index & 7))) & 1;
  };
  const [width, height] = [overlay.width / columns, overlay.height / rows];
  const [area, border] = [new Path2D(), new Path2D()];
  for (let y = 0; y <= rows; y++) {
    for (let x = 0; x <= columns; x++) {
      const [left, top] = [x * width, y * height];
      if (on(x, y)) area.rect(left, top, width, height);
      if (!on(x, y) !== !on(x - 1, y)) line(border, left, top, left, top + height);
      if (!on(x, y) !== !on(x, y - 1)) line(border, left, top, left + width, top);
    }
  }
  return { area, border };
}

// Stripes mean "not checked", here as on the timeline. A change is tinted and outlined.
function drawMasks(changed) {
  const scale = devicePixelRatio;
  overlay.width = overlay.clientWidth * scale;
  overlay.height = overlay.clientHeight * scale;
  if (!showMap?.checked) return;
  const pen = overlay.getContext("2d");
  const stroke = (path, colour, thickness) => {
    Object.assign(pen, { strokeStyle: colour, lineWidth: thickness * scale, lineCap: "square" });
    pen.stroke(path);
  };
  if (data.unchecked) {
    const stripes = new Path2D();
    for (let x = -overlay.height; x < overlay.width; x += 10 * scale) line(stripes, x, 0, x + overlay.height, overlay.height);
    pen.save();
    pen.clip(outline(data.unchecked).area);
    stroke(stripes, "#0006", 4);
    stroke(stripes, "#fff9", 1.5);
    pen.restore();
  }
  if (changed) {
    const { area, border } = outline(changed);
    pen.fillStyle = "#e0201a38";
    pen.fill(area);
    // Red beside white shows on any picture, and to any eye.
    stroke(border, "#fff", 4);
    stroke(border, "#e0201a", 2);
  }
}

function show(time) {
  now = time;
  const segment = covering(data.segments, time);
  const text = clock(time) + (segment ? `, ${segment.text}` : "");
  byId("readout").textContent = text;
  byId("cursor").style.left = `${Math.min(time / data.duration, 1) * 100}%`;
  timeline.setAttribute("aria-valuenow", Math.min(time, data.duration).toFixed(2));
  timeline.setAttribute("aria-valuetext", text);
  if (overlay) {
    caption.classList.toggle("altered", segment?.overlay === false);
    caption.textContent = segment ? `Here: ${segment.text}` : "";
    byId("play").textContent = player.paused ? "Play" : "Pause";
    drawMasks(covering(data.masks, time));
    if (original) frameOriginal(time);
  }
}

// Lays the original where this file shows it. A view is a time and a homography between unit squares.
function frameOriginal(time) {
  byId("no-original").hidden = !covering(data.foreign, time);
  original.style.objectFit = sameCrop?.checked === false ? "contain" : "fill";
  original.style.transform = "";
  if (!sameCrop?.checked) return;
  const [, a, b, c, d, e, f, g, h, i] = data.views.findLast((view) => view[0] <= time) ?? data.views[0];
  const [x, y] = [original.clientWidth, original.clientHeight];
  const columns = [a, (d * y) / x, 0, g / x, (b * x) / y, e, 0, h / y, 0, 0, 1, 0, c * x, f * y, 0, i];
  original.style.transform = `matrix3d(${columns})`;
}

const playOrPause = () => (player.paused ? player.play().catch(() => {}) : player.pause());

// A time on the other clock, and how fast that runs. Side 0 is this file's clock, and 1 the original's.
function across(time, side) {
  const knots = data.clock;
  const spanning = knots.findIndex((knot, at) => knot[side] <= time && time < knots[at + 1]?.[side]);
  const from = knots[spanning] ?? (time < knots[0][side] ? knots[0] : knots.at(-1));
  const to = spanning < 0 ? from.map((each) => each + 1) : knots[spanning + 1];
  const pace = (to[1 - side] - from[1 - side]) / (to[side] - from[side]);
  // A steep line is a cut, and a flat one a held or added stretch.
  const plays = pace > 0.2 && pace < 4;
  return { time: from[1 - side] + (plays ? (time - from[side]) * pace : NUDGE), pace: plays ? pace : 0 };
}

// One player leads, and the other keeps in step: by its speed when it is close, and else by a jump.
function keepInStep() {
  const [leader, follower] = excerpt?.voice === original ? [original, player] : [player, original];
  const { time, pace } = across(leader.currentTime, leader === player ? 0 : 1);
  const target = Math.max(0, Math.min(time, follower.duration || 0));
  const runs = !leader.paused && pace > 0 && target === time;
  const behind = target - follower.currentTime;
  if (!follower.seeking && Math.abs(behind) > (runs ? 0.15 : 0.002)) follower.currentTime = target;
  const catchUp = Math.abs(behind) < 0.02 ? 1 : 1 + Math.max(-0.2, Math.min(2 * behind, 0.2));
  if (runs) follower.playbackRate = Math.max(0.25, leader.playbackRate * pace * catchUp);
  if (runs === follower.paused) runs ? follower.play().catch(() => {}) : follower.pause();
}

function chooseSound() {
  const voice = excerpt?.voice ?? (hearOriginal?.checked ? original : player);
  for (const each of [player, original]) each.muted = each !== voice;
}

function hear(voice, start, end) {
  endExcerpt();
  excerpt = { voice, end };
  voice.playbackRate = 1;
  chooseSound();
  voice.currentTime = start;
  voice.play().catch(() => {});
}

function endExcerpt() {
  if (!excerpt) return;
  excerpt = null;
  for (const each of [player, original]) (each.pause(), (each.playbackRate = 1));
  chooseSound();
}

function seek(time) {
  endExcerpt();
  const target = Math.max(0, Math.min(time + NUDGE, data.duration));
  if (player) player.currentTime = target;
  show(target);
}

function seekToPointer(event) {
  const box = timeline.getBoundingClientRect();
  seek(((event.clientX - box.left) / box.width) * data.duration);
}

timeline.addEventListener("click", seekToPointer);
timeline.addEventListener("pointermove", (event) => event.buttons === 1 && seekToPointer(event));
timeline.addEventListener("keydown", (event) => {
  const step = event.shiftKey ? data.frame : Math.max(data.frame, data.duration / 50);
  const page = data.duration / 10;
  const target = {
    ArrowLeft: now - step, ArrowDown: now - step, ArrowRight: now + step, ArrowUp: now + step,
    PageDown: now - page, PageUp: now + page, Home: 0, End: data.duration,
  }[event.key];
  if (event.altKey || event.ctrlKey || event.metaKey) return;
  if (target !== undefined) seek(target - NUDGE);
  else if (event.key === " " && player) playOrPause();
  else return;
  event.preventDefault();
});
for (const button of document.querySelectorAll("button[data-time]")) {
  button.addEventListener("click", () => {
    seek(Number(button.dataset.time));
    (player ?? timeline).scrollIntoView({ block: "nearest" });
  });
}
for (const button of document.querySelectorAll("button[data-hear]")) {
  button.addEventListener("click", () => hear(byId(button.dataset.hear), ...button.dataset.span.split(" ").map(Number)));
}
hearOriginal?.addEventListener("change", chooseSound);
if (overlay) {
  player.controls = false; // the browser's own would cover the picture
  for (const each of [byId("play"), player, original]) each?.addEventListener("click", playOrPause);
}
for (const box of [showMap, sameCrop, byId("enlarge")]) box?.addEventListener("change", () => show(now));
addEventListener("resize", () => show(now));

if (player) {
  let request;
  const follow = () => {
    cancelAnimationFrame(request);
    if (excerpt && (excerpt.voice.paused || excerpt.voice.currentTime >= excerpt.end)) endExcerpt();
    if (original?.readyState) keepInStep();
    show(player.currentTime);
    if (!player.paused || excerpt) request = requestAnimationFrame(follow);
  };
  for (const name of ["play", "pause", "seeked", "timeupdate"]) player.addEventListener(name, follow);
  for (const name of ["loadeddata", "play", "seeked", "timeupdate"]) original?.addEventListener(name, follow);
}
seek(data.opening);
