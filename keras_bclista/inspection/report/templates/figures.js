// From the page's data to Plotly's figures. Each also has a `grid`, for the cursor.
// Plotly reads its text as markup, so only numbers and our own words go into them.
const data = JSON.parse(document.getElementById("data").textContent);
const ABSENT = 255;
const GREY = "#999";
const BLUE = "#4d9fff";
const KINDS = {
  rejected: { color: "#ccc", symbol: "x-thin-open", size: 7 },
  geometry: { color: "#aaa", symbol: "square-open", size: 10 },
  zero: { color: "white", symbol: "cross-thin-open", size: 8, label: "0 dB" },
  thinnest: { color: BLUE, symbol: "triangle-up-open", size: 13, label: "thinnest" },
  doubt: { color: "#ff5040", symbol: "diamond-open", size: 16, isLabelled: true },
  point: { color: "#00d8e8", symbol: "circle-open", size: 13, isLabelled: true },
  planar: { color: "#5fd800", symbol: "circle-open", size: 6, isLabelled: true },
  wall_loss: { color: "#f0b000", symbol: "circle-open", size: 6, isLabelled: true },
};
const DASHES = { outline: "solid", bevel: "dash", "centre line": "dashdot" };
const MAGMA = ["#000004", "#3b0f70", "#8c2981", "#de4968", "#fe9f6d", "#fcfdbf"].map((colour, index) => [index / 5, colour]);
const RED_TO_BLUE = ["#67001f", "#d6604d", "#f7f7f7", "#4393c3", "#053061"].map((colour, index) => [index / 4, colour]);
const MAX_LABELS = 40;
const LAYOUT = { margin: { l: 55, r: 10, t: 28, b: 45 }, plot_bgcolor: GREY, showlegend: false };
const IS_WIDE = data.x.at(-1) - data.x[0] > 2.5 * (data.depth.at(-1) - data.depth[0]);
const TFM = { xaxis: "x", yaxis: "y" };
const SPARSE = IS_WIDE ? { xaxis: "x", yaxis: "y2" } : { xaxis: "x2", yaxis: "y" };
const MAPS = data.scan ? ["plan", "side", ...(data.scan.thickness ? ["thickness"] : [])] : [];

const axis = (text, more) => ({ title: { text }, showgrid: false, zeroline: false, ...more });
const decibels = (level) => data.top_db - level / data.steps_per_db;
const middle = (ends) => (ends[0] + ends.at(-1)) / 2;
const isFlaw = (mark) => "span" in mark;
const isRejected = (mark) => ["rejected", "geometry"].includes(mark.kind);
const isMerged = (view) => view === data.views.length - 1;
const showsIn = (mark, view) => isMerged(view) || !mark.views.length || mark.views.includes(data.views[view].name);

function isInFrame(mark, number) {
  const { place, gap } = data.frames[number];
  return mark.frame === number || (isFlaw(mark) && !gap && mark.span[0] <= place && place <= mark.span[1]);
}

async function unpacked(text, width, value) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const levels = new Uint8Array(await new Response(stream).arrayBuffer());
  return Array.from({ length: levels.length / width }, (_, row) =>
    Array.from(levels.subarray(row * width, (row + 1) * width), (level) => (level === ABSENT ? null : value(level))),
  );
}

function echoes(range, more) {
  const colorbar = { title: { text: "dB" }, thickness: 12 };
  return { type: "heatmap", colorscale: MAGMA, zmin: data.top_db - range, zmax: data.top_db, colorbar, hoverongaps: false, ...more };
}

const shade = (more) => ({ type: "heatmap", colorscale: [[0, GREY], [1, GREY]], showscale: false, hoverongaps: false, ...more });

// `placed` holds each mark with the x and y of its ends. None answers the cursor, which reads the image under it.
function markers(placed, pick, flawSymbol) {
  const traces = Object.entries(KINDS).map(([kind, { color, symbol, size }]) => {
    const own = placed.filter(({ mark }) => mark.kind === kind);
    const [x, y] = ["x", "y"].map((side) => own.flatMap((each) => [...each[side], null]));
    const marker = { color, size, symbol: (own.length && isFlaw(own[0].mark) && flawSymbol) || symbol, line: { width: 2 } };
    return { x, y, name: kind, mode: "lines+markers", line: { color, width: 2 }, marker };
  });
  const ring = { color: "white", symbol: "circle-open", size: 26, line: { width: 3 } };
  const rings = placed.filter(({ mark }) => mark === pick).map(({ x, y }) => ({ x, y, name: "picked", mode: "markers", marker: ring }));
  return [...traces.filter(({ x }) => x.length), ...rings].map((trace) => ({ ...trace, hoverinfo: "skip" }));
}

// Every other label stands below its mark, so that a close pair's do not collide.
function labels(placed, pick, { xaxis, yaxis }) {
  const usual = placed.filter(({ mark }) => KINDS[mark.kind].isLabelled).slice(0, MAX_LABELS);
  const shown = placed.filter((each) => each.mark === pick || usual.includes(each));
  return shown.sort((one, other) => middle(one.x) - middle(other.x)).map(({ mark, x, y }, index) => ({
    text: `<b>${KINDS[mark.kind].label ?? mark.name}</b>`, x: middle(x), xref: xaxis, yref: yaxis,
    ...(index % 2 ? { y: Math.max(...y), yshift: -25 } : { y: Math.min(...y), yshift: 25 }),
    showarrow: false, bgcolor: mark === pick ? "white" : "black",
    font: { color: mark === pick ? "black" : KINDS[mark.kind].color, size: 13 },
  }));
}

function cursors(cursor, panels) {
  const marker = { color: "#7fff7f", symbol: "cross-thin-open", size: 18, line: { width: 2 } };
  return cursor ? panels.map((axes) => ({ x: [cursor.x], y: [cursor.y], name: "cursor", mode: "markers", marker, hoverinfo: "skip", ...axes })) : [];
}

const notice = (text, { xaxis, yaxis }, more) => ({ text, xref: `${xaxis} domain`, yref: `${yaxis} domain`, x: 0.5, showarrow: false, ...more });

// A zoom is { x, y }, each from low to high. In a frame its x is from the probe, which it follows.
async function frameFigure({ number, view, range, pick, withRejected }, { zoom, cursor } = {}) {
  const frame = data.frames[number];
  const width = data.x.length;
  const x = data.x.map((at) => at + frame.along);
  const grid = { x, y: data.depth };
  const blank = data.depth.map(() => x.map(() => null));
  const [tfm, sparse] = frame.images ? await Promise.all(frame.images[view].map((image) => unpacked(image, width, decibels))) : [blank, blank];
  const unseen = await unpacked(data.views[view].seen, width, (seen) => (seen ? null : 0));
  const isWanted = (mark) => (isRejected(mark) ? withRejected && showsIn(mark, view) : mark.kind !== "zero");
  const placed = data.marks
    .filter((mark) => isInFrame(mark, number) && (mark === pick || isWanted(mark)))
    .map((mark) => ({ mark, x: mark.x, y: mark.depth }));
  const customdata = tfm.map((levels, row) => levels.map((level, column) => [data.depth[row] - data.surface[column], level]));
  const reading = "x %{x:.2f} mm<br>depth %{customdata[0]:.2f} mm<br>%{customdata[1]:.1f} dB";
  const panel = (z, axes, more) => [
    echoes(range, { ...grid, z, customdata, hovertemplate: `${reading}${more}<extra></extra>`, showscale: axes === SPARSE }),
    shade({ ...grid, z: unseen, opacity: 0.7, hoverinfo: "skip" }),
    { x, y: frame.wall ?? [], mode: "lines", line: { color: BLUE, width: 1 }, hoverinfo: "skip" },
    ...data.part.map(({ name, x, depth }) => ({
      x: x.map((at) => (at === null ? null : at + (data.part_moves ? 0 : frame.along))), y: depth, name,
      mode: "lines", line: { color: "white", width: 1, dash: DASHES[name] }, hoverinfo: "skip",
    })),
    ...markers(placed, pick),
  ].map((trace) => ({ ...trace, ...axes }));

  const whole = { x: [data.x[0], data.x.at(-1)], y: [data.depth[0], data.depth.at(-1)] };
  const shown = zoom ?? whole;
  const across = axis("x (mm)", { range: shown.x.map((at) => at + frame.along), constrain: "domain" });
  const down = axis("depth (mm)", { range: shown.y.toReversed(), scaleanchor: "x", constrain: "domain" });
  const axes = IS_WIDE
    ? { xaxis: { ...across, anchor: "y2" }, yaxis: { ...down, domain: [0.55, 1] }, yaxis2: { ...down, domain: [0, 0.45], matches: "y", scaleanchor: false } }
    : { xaxis: { ...across, domain: [0, 0.485] }, xaxis2: { ...across, domain: [0.515, 1], matches: "x", anchor: "y" }, yaxis: down };
  const name = data.views.length > 1 || data.views[0].name !== "L-L" ? `${data.views[view].name}: ` : "";
  const words = frame.gap ? "NOT INSPECTED" : !frame.images && "image left out";
  const annotations = [[TFM, "TFM"], [SPARSE, "Sparse image"]].flatMap(([axes, title]) => [
    notice(name + title, axes, { x: 0, xanchor: "left", y: 1, yanchor: "bottom" }),
    ...(words ? [notice(`<b>${words}</b>`, axes, { y: 0.5, bgcolor: "#c75000", borderpad: 6, font: { color: "white", size: 16 } })] : []),
    ...labels(placed, pick, axes),
  ]);
  const read = (column, row) => {
    const [depth, level] = customdata[row][column];
    return `x ${x[column].toFixed(2)} mm, depth ${depth.toFixed(2)} mm, ${level === null ? "no image" : `${level.toFixed(1)} dB`}`;
  };
  return {
    data: [...panel(tfm, TFM, ""), ...panel(sparse, SPARSE, "<br>sparse %{z:.1f} dB"), ...cursors(cursor, [TFM, SPARSE])],
    layout: { ...LAYOUT, ...axes, annotations },
    grid: { ...grid, read, whole, placed, origin: frame.along },
  };
}

const mapValues = Object.fromEntries(MAPS.map((id) => {
  const { scan } = data;
  if (id === "thickness") return [id, unpacked(scan.thickness.values, scan.x.length, (level) => scan.thickness.least + level * scan.thickness.step)];
  return [id, unpacked(scan[id], id === "side" ? data.depth.length : scan.x.length, decibels)];
}));

async function mapFigure(id, { number, range, pick }, { zoom, cursor } = {}) {
  const { edges, is_in_mm, thickness, label } = data.scan;
  const [y, name] = id === "side" ? [data.depth, "depth"] : [data.scan.x, "x"];
  const z = await mapValues[id];
  const [digits, unit, absent] = id === "thickness" ? [2, "mm", "no back wall seen"] : [1, "dB", "not inspected"];
  const hover = (value) => `${is_in_mm ? "%{x:.1f} mm along the scan" : "frame %{x}"}<br>${name} %{y:.2f} mm<br>${value}<extra></extra>`;
  const cells = { x: edges, y, transpose: true };
  const map = echoes(range, { ...cells, z, hovertemplate: hover(`%{z:.${digits}f} ${unit}`) });
  if (id === "thickness") {
    const [zmin, zmax] = thickness.range;
    Object.assign(map, { colorscale: RED_TO_BLUE, zmin, zmax, colorbar: { title: { text: "mm" }, thickness: 12 } });
  }
  const gaps = shade({ ...cells, z: z.map((values) => values.map((value) => (value === null ? 0 : null))), hovertemplate: hover(absent) });
  const isWanted = (mark) => (id === "thickness" ? mark.kind === "thinnest" : KINDS[mark.kind].isLabelled);
  const placed = data.marks
    .filter((mark) => mark === pick || isWanted(mark))
    .map((mark) => ({ mark, x: mark.extent, y: mark.extent.map(() => middle(mark[name])) }));
  const x = edges.slice(1).map((edge, index) => (edge + edges[index]) / 2);
  const whole = { x: [edges[0], edges.at(-1)], y: [y[0], y.at(-1)] };
  const shown = zoom ?? whole;
  const here = data.frames[number].place;
  const read = (column, row) => {
    const place = is_in_mm ? `${x[column].toFixed(1)} mm along the scan` : `frame ${Math.round(x[column])}`;
    const value = z[column][row];
    return `${place}, ${name} ${y[row].toFixed(2)} mm, ${value === null ? absent : `${value.toFixed(digits)} ${unit}`}`;
  };
  return {
    data: [map, gaps, ...markers(placed, pick, "line-ns-open"), ...cursors(cursor, [TFM])],
    layout: {
      ...LAYOUT,
      xaxis: axis(label, { range: [...shown.x] }),
      yaxis: axis(`${name} (mm)`, { range: shown.y.toReversed() }),
      annotations: labels(placed, pick, TFM),
      shapes: [{ type: "line", x0: here, x1: here, yref: "paper", y0: 0, y1: 1, line: { color: BLUE, width: 1, dash: "dot" } }],
    },
    grid: { x, y, read, whole, placed, origin: 0 },
  };
}
