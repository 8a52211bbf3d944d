// Plotly reads its text as markup, so only numbers and our own words go into the plots.
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const numbers = Object.keys(data.frames).map(Number);
const rows = [...document.querySelectorAll("#flaws tbody tr")];
const ABSENT = 255;
const GREY = "#999";
const COLOURS = { point: "#00d8e8", planar: "#5fd800", wall_loss: "#f0b000" };
const MAGMA = ["#000004", "#3b0f70", "#8c2981", "#de4968", "#fe9f6d", "#fcfdbf"].map((colour, index) => [index / 5, colour]);
const RED_TO_BLUE = ["#67001f", "#d6604d", "#f7f7f7", "#4393c3", "#053061"].map((colour, index) => [index / 4, colour]);
const MAX_LABELS = 40;
const CONFIG = { responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d"]] };
const LAYOUT = { margin: { l: 55, r: 10, t: 28, b: 45 }, plot_bgcolor: GREY, showlegend: false, uirevision: "keep the zoom" };
const IS_WIDE = data.x.at(-1) - data.x[0] > 2.5 * (data.depth.at(-1) - data.depth[0]);
const TFM = { xaxis: "x", yaxis: "y" };
const SPARSE = IS_WIDE ? { xaxis: "x", yaxis: "y2" } : { xaxis: "x2", yaxis: "y" };
const axis = (text, more) => ({ title: { text }, showgrid: false, zeroline: false, ...more });
const decibels = (level) => data.top_db - level / data.steps_per_db;

async function unpacked(text, width, value) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const levels = new Uint8Array(await new Response(stream).arrayBuffer());
  return Array.from({ length: levels.length / width }, (_, row) =>
    Array.from(levels.subarray(row * width, (row + 1) * width), (level) => (level === ABSENT ? null : value(level))),
  );
}

function echoes(more) {
  const range = Math.min(Math.max(Number(byId("range").value) || 40, 6), 60);
  const colorbar = { title: { text: "dB" }, thickness: 12 };
  return { type: "heatmap", colorscale: MAGMA, zmin: data.top_db - range, zmax: data.top_db, colorbar, hoverongaps: false, ...more };
}

function marks(flaws, place, symbol, axes) {
  return Object.entries(COLOURS).map(([kind, color]) => {
    const lines = flaws.filter((flaw) => flaw.kind === kind).map(place);
    const [x, y] = [0, 1].map((side) => lines.flatMap((line) => [...line[side], null]));
    const size = kind === "point" ? 13 : 6;
    return { x, y, name: kind, mode: "lines+markers", hoverinfo: "skip", line: { color, width: 2 }, marker: { color, symbol, size, line: { width: 2 } }, ...axes };
  });
}

// Every other label stands below its flaw, so that a close pair's do not collide.
function labels(flaws, place, { xaxis, yaxis }) {
  const placed = flaws.slice(0, MAX_LABELS).map((flaw) => [flaw, ...place(flaw)]);
  const middle = (ends) => (ends[0] + ends.at(-1)) / 2;
  return placed.sort((one, other) => middle(one[1]) - middle(other[1])).map(([flaw, x, y], index) => ({
    text: `<b>${flaw.number}</b>`, x: middle(x), xref: xaxis, yref: yaxis,
    ...(index % 2 ? { y: Math.max(...y), yshift: -19 } : { y: Math.min(...y), yshift: 19 }),
    showarrow: false, bgcolor: "black", font: { color: COLOURS[flaw.kind], size: 13 },
  }));
}

async function drawFrame(number) {
  const frame = data.frames[number];
  const view = byId("view").selectedIndex;
  const width = data.x.length;
  const [tfm, sparse] = await Promise.all(frame.images[view].map((image) => unpacked(image, width, decibels)));
  const unseen = await unpacked(data.views[view].seen, width, (seen) => (seen ? null : 0));
  const x = data.x.map((at) => at + frame.along);
  const grid = { x, y: data.depth };
  const present = data.flaws.filter((flaw) => flaw.span[0] <= frame.place && frame.place <= flaw.span[1]);
  const place = (flaw) => [flaw.x, flaw.depth];
  const hovertemplate = "x %{x:.2f} mm<br>depth %{y:.2f} mm<br>%{z:.1f} dB<extra></extra>";
  const panel = (z, axes) => [
    echoes({ ...grid, z, hovertemplate, showscale: axes === SPARSE }),
    { ...grid, type: "heatmap", z: unseen, colorscale: [[0, GREY], [1, GREY]], opacity: 0.7, showscale: false, hoverinfo: "skip" },
    { x, y: frame.wall, mode: "lines", line: { color: "#4d9fff", width: 1 }, hoverinfo: "skip" },
    ...data.part.map(({ name, x, depth }) => ({
      x: x.map((at) => (at === null ? null : at + (data.part_moves ? 0 : frame.along))), y: depth, name,
      mode: "lines", line: { color: "white", width: 1, dash: name === "outline" ? "solid" : "dash" }, hoverinfo: "skip",
    })),
    {
      x: frame.geometry.map(([x]) => x + frame.along), y: frame.geometry.map(([, depth]) => depth), name: "geometry",
      mode: "markers", marker: { symbol: "square-open", color: "#aaa", size: 10 }, hovertemplate: "geometry echo<extra></extra>",
    },
    ...marks(present, place, "circle-open"),
  ].map((trace) => ({ ...trace, ...axes }));
  const title = (text, { xaxis, yaxis }) => ({ text, xref: `${xaxis} domain`, yref: `${yaxis} domain`, x: 0.5, y: 1, yanchor: "bottom", showarrow: false });
  const across = axis("x (mm)", { range: [x[0], x.at(-1)], constrain: "domain" });
  const down = axis("depth (mm)", { range: [data.depth.at(-1), data.depth[0]], scaleanchor: "x", constrain: "domain" });
  const axes = IS_WIDE
    ? { xaxis: { ...across, anchor: "y2" }, yaxis: { ...down, domain: [0.53, 1] }, yaxis2: { ...down, domain: [0, 0.47], matches: "y", scaleanchor: false } }
    : { xaxis: { ...across, domain: [0, 0.485] }, xaxis2: { ...across, domain: [0.515, 1], matches: "x", anchor: "y" }, yaxis: down };
  await Plotly.react("images", [...panel(tfm, TFM), ...panel(sparse, SPARSE)], {
    ...LAYOUT,
    ...axes,
    annotations: [title("TFM", TFM), title("Sparse image", SPARSE), ...labels(present, place, TFM), ...labels(present, place, SPARSE)],
    uirevision: `keep the zoom at ${frame.along}`,
  }, CONFIG);
  byId("frame-number").textContent = number;
}

async function scanPlots() {
  const { scan } = data;
  if (!scan) return [];
  const plots = [
    { id: "plan", y: scan.x, label: "x", at: 0, z: await unpacked(scan.plan, scan.x.length, decibels) },
    { id: "side", y: data.depth, label: "depth", at: 1, z: await unpacked(scan.side, data.depth.length, decibels) },
  ];
  if (scan.thickness) {
    const z = await unpacked(scan.thickness.values, scan.x.length, (level) => scan.thickness.least + level * scan.thickness.step);
    plots.push({ id: "thickness", y: scan.x, label: "x", at: 0, z });
  }
  return plots;
}

function drawScan({ id, y, label, at, z }, number) {
  const unit = id === "thickness" ? "%{z:.2f} mm" : "%{z:.1f} dB";
  const { edges, is_in_mm, thickness } = data.scan;
  const hovertemplate = `${is_in_mm ? "%{x:.1f} mm along the scan" : "frame %{x}"}<br>${label} %{y:.2f} mm<br>${unit}<extra></extra>`;
  const map = echoes({ x: edges, y, z, transpose: true, hovertemplate });
  if (id === "thickness") {
    const [zmin, zmax] = thickness.range;
    Object.assign(map, { colorscale: RED_TO_BLUE, zmin, zmax, colorbar: { title: { text: "mm" }, thickness: 12 } });
  }
  const place = (flaw) => [flaw.extent, [flaw.place[at], flaw.place[at]]];
  const flaws = id === "thickness" ? [] : data.flaws;
  const here = data.frames[number].place;
  return Plotly.react(id, [map, ...marks(flaws, place, "line-ns-open")], {
    ...LAYOUT,
    xaxis: axis(data.scan.label, { range: [edges[0], edges.at(-1)] }),
    yaxis: axis(`${label} (mm)`, { range: [y.at(-1), y[0]] }),
    annotations: labels(flaws, place, TFM),
    shapes: [{ type: "line", x0: here, x1: here, yref: "paper", y0: 0, y1: 1, line: { color: "#4d9fff", width: 1, dash: "dot" } }],
  }, CONFIG);
}

// Draws run one after another, and each shows the controls as they are by then.
const plots = scanPlots();
let drawn = Promise.resolve();
let isDue = false;
function draw() {
  if (isDue) return drawn;
  isDue = true;
  drawn = drawn.then(async () => {
    isDue = false;
    const number = numbers[byId("frame").value];
    await Promise.all((await plots).map((plot) => drawScan(plot, number)));
    await drawFrame(number);
  });
  return drawn;
}

function goTo(miss) {
  const misses = numbers.map((number) => miss(data.frames[number], number));
  byId("frame").value = misses.indexOf(Math.min(...misses));
  return draw();
}

function choose(index) {
  rows.forEach((row, place) => row.classList.toggle("chosen", place === index));
  return goTo((_, number) => Math.abs(number - data.flaws[index].strongest));
}

// In a raster, several frames share a place along the scan.
function goToPoint({ x, y }, id) {
  const middle = (data.x[0] + data.x.at(-1)) / 2;
  return goTo((frame) => Math.abs(frame.place - x) + (id === "side" ? 0 : 1e-3 * Math.abs(frame.along + middle - y)));
}

byId("images").classList.toggle("wide", IS_WIDE);
Object.assign(byId("frame"), { max: numbers.length - 1, value: 0 });
byId("view").append(...data.views.map((view) => new Option(view.name)));
byId("view").selectedIndex = data.views.length - 1;
document.querySelector(".controls").addEventListener("input", draw);
document.querySelector(".controls").addEventListener("submit", (event) => event.preventDefault());
rows.forEach((row, index) => {
  row.addEventListener("click", () => choose(index));
  row.addEventListener("keydown", (event) => event.key === "Enter" && choose(index));
});
matchMedia("print").addEventListener("change", () => document.querySelectorAll(".plot").forEach((plot) => Plotly.relayout(plot, { autosize: true })));
(rows.length ? choose(0) : draw()).then(async () => {
  for (const { id } of await plots) byId(id).on("plotly_click", (click) => goToPoint(click.points[0], id));
});
