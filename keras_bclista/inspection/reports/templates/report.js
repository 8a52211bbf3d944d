// Plotly reads its text as markup, so only numbers and our own words go into the plots.
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const numbers = Object.keys(data.frames).map(Number);
const rows = [...document.querySelectorAll("#flaws tbody tr")];
const ABSENT = 255;
const GREY = "#999";
const COLOURS = { point: "#00d8e8", planar: "#5fd800", wall_loss: "#f0b000" };
const MAGMA = ["#000004", "#3b0f70", "#8c2981", "#de4968", "#fe9f6d", "#fcfdbf"].map((colour, index) => [index / 5, colour]);
const CONFIG = { responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d"]] };
const LAYOUT = { margin: { l: 55, r: 10, t: 28, b: 45 }, plot_bgcolor: GREY, showlegend: false, uirevision: "keep the zoom" };
const IS_WIDE = data.x.at(-1) - data.x[0] > 2.5 * (data.depth.at(-1) - data.depth[0]);
const TFM = { xaxis: "x", yaxis: "y" };
const SPARSE = IS_WIDE ? { xaxis: "x", yaxis: "y2" } : { xaxis: "x2", yaxis: "y" };
const axis = (text, more) => ({ title: { text }, showgrid: false, zeroline: false, ...more });
const decibels = (level) => -level / data.steps_per_db;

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
  return { type: "heatmap", colorscale: MAGMA, zmin: -range, zmax: 0, colorbar, hoverongaps: false, ...more };
}

function marks(flaws, place, more) {
  return Object.entries(COLOURS).map(([kind, color]) => {
    const points = flaws.filter((flaw) => flaw.kind === kind).flatMap((flaw) => {
      const [x, y] = place(flaw);
      return [...x.map((value, index) => [value, y[index], index ? "" : String(flaw.number)]), [null, null, ""]];
    });
    return {
      x: points.map((point) => point[0]), y: points.map((point) => point[1]), text: points.map((point) => point[2]),
      mode: "lines+markers+text", textposition: "top left", textfont: { color }, hoverinfo: "skip",
      line: { color, width: 1 }, marker: { color, symbol: "circle-open", size: kind === "point" ? 12 : 5 }, ...more,
    };
  });
}

async function drawFrame(number) {
  const frame = data.frames[number];
  const view = byId("view").selectedIndex;
  const width = data.x.length;
  const [tfm, sparse] = await Promise.all(frame.images[view].map((image) => unpacked(image, width, decibels)));
  const unseen = await unpacked(data.views[view].seen, width, (seen) => (seen ? null : 0));
  const grid = { x: data.x, y: data.depth };
  const hovertemplate = "x %{x:.2f} mm<br>depth %{y:.2f} mm<br>%{z:.1f} dB<extra></extra>";
  const panel = (z, axes) => [
    echoes({ ...grid, z, hovertemplate, showscale: axes === SPARSE }),
    { ...grid, type: "heatmap", z: unseen, colorscale: [[0, GREY], [1, GREY]], opacity: 0.7, showscale: false, hoverinfo: "skip" },
    { x: data.x, y: frame.wall, mode: "lines", line: { color: "#4d9fff", width: 1 }, hoverinfo: "skip" },
    ...data.part.map(({ name, x, depth }) => ({
      x: x.map((at) => (at === null ? null : at - (data.part_moves ? frame.along : 0))), y: depth, name,
      mode: "lines", line: { color: "white", width: 1, dash: name === "outline" ? "solid" : "dash" }, hoverinfo: "skip",
    })),
    {
      x: frame.geometry.map(([x]) => x), y: frame.geometry.map(([, depth]) => depth), name: "geometry",
      mode: "markers", marker: { symbol: "square-open", color: "#aaa", size: 10 }, hovertemplate: "geometry echo<extra></extra>",
    },
  ].map((trace) => ({ ...trace, ...axes }));
  const present = data.flaws.filter((flaw) => flaw.frames[0] <= number && number <= flaw.frames[1]);
  const place = (flaw) => [flaw.x.map((x) => x - frame.along), flaw.depth];
  const title = (text, { xaxis, yaxis }) => ({ text, xref: `${xaxis} domain`, yref: `${yaxis} domain`, x: 0.5, y: 1, yanchor: "bottom", showarrow: false });
  const across = axis("x (mm)", { range: [data.x[0], data.x.at(-1)], constrain: "domain" });
  const down = axis("depth (mm)", { range: [data.depth.at(-1), data.depth[0]], scaleanchor: "x", constrain: "domain" });
  const axes = IS_WIDE
    ? { xaxis: { ...across, anchor: "y2" }, yaxis: { ...down, domain: [0.53, 1] }, yaxis2: { ...down, domain: [0, 0.47], matches: "y", scaleanchor: false } }
    : { xaxis: { ...across, domain: [0, 0.485] }, xaxis2: { ...across, domain: [0.515, 1], matches: "x", anchor: "y" }, yaxis: down };
  await Plotly.react("images", [...panel(tfm, TFM), ...panel(sparse, SPARSE), ...marks(present, place, SPARSE)], {
    ...LAYOUT,
    ...axes,
    annotations: [title("TFM", TFM), title("Sparse image", SPARSE)],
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
  const { frames, mm } = data.scan;
  const hovertemplate = `frame %{x}${mm ? ", at %{customdata:.1f} mm" : ""}<br>${label} %{y:.2f} mm<br>${unit}<extra></extra>`;
  const map = echoes({ x: frames, y, z, transpose: true, hovertemplate, customdata: mm && y.map(() => mm) });
  if (id === "thickness") Object.assign(map, { colorscale: "Viridis", zauto: true, colorbar: { title: { text: "mm" }, thickness: 12 } });
  const place = (flaw) => [flaw.frames, [flaw.place[at], flaw.place[at]]];
  const flaws = id === "thickness" ? [] : marks(data.flaws, place, { marker: { symbol: "line-ns-open", size: 7 } });
  return Plotly.react(id, [map, ...flaws.map((trace) => ({ ...trace, marker: { ...trace.marker, color: trace.line.color } }))], {
    ...LAYOUT,
    xaxis: axis("frame", { range: [data.scan.frames[0] - 0.5, data.scan.frames.at(-1) + 0.5] }),
    yaxis: axis(`${label} (mm)`, { range: [y.at(-1), y[0]] }),
    shapes: [{ type: "line", x0: number, x1: number, yref: "paper", y0: 0, y1: 1, line: { color: "white", width: 1, dash: "dot" } }],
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

function goTo(wanted) {
  const misses = numbers.map((number) => Math.abs(number - wanted));
  byId("frame").value = misses.indexOf(Math.min(...misses));
  return draw();
}

function choose(index) {
  rows.forEach((row, place) => row.classList.toggle("chosen", place === index));
  return goTo(data.flaws[index].strongest);
}

byId("images").classList.toggle("wide", IS_WIDE);
byId("frame").max = numbers.length - 1;
byId("view").append(...data.views.map((view) => new Option(view.name)));
byId("view").selectedIndex = data.views.length - 1;
document.querySelector(".controls").addEventListener("input", draw);
document.querySelector(".controls").addEventListener("submit", (event) => event.preventDefault());
rows.forEach((row, index) => {
  row.addEventListener("click", () => choose(index));
  row.addEventListener("keydown", (event) => event.key === "Enter" && choose(index));
});
matchMedia("print").addEventListener("change", () => document.querySelectorAll(".plot").forEach((plot) => Plotly.relayout(plot, { autosize: true })));
(rows.length ? choose(0) : goTo(0)).then(async () => {
  for (const { id } of await plots) byId(id).on("plotly_click", (click) => goTo(click.points[0].x));
});
