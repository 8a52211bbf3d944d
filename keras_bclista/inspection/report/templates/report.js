// One state, which everything on the page shows. The address holds its frame, view and pick, so Back undoes a step.
const byId = (id) => document.getElementById(id);
const numbers = Object.keys(data.frames).map(Number);
const marks = new Map(data.marks.map((mark) => [mark.name, mark]));
const rows = [...document.querySelectorAll(".listing tbody tr")];
const plots = Object.fromEntries(["images", ...MAPS].map((id) => [id, {}])); // each one's zoom, cursor and grid
const state = { range: 40, withRejected: true };
const CONFIG = { responsive: true, displayModeBar: false, doubleClick: false, showTips: false };
const PRINTED_WIDTH = 700; // px

const figureOf = (id, shown, plot) => (id === "images" ? frameFigure(shown, plot) : mapFigure(id, shown, plot));

function readAddress() {
  const asked = new URLSearchParams(location.hash.slice(1));
  const number = Number(asked.get("frame") ?? NaN);
  const view = data.views.findIndex(({ name }) => name === asked.get("view"));
  const first = data.marks.find((mark) => mark.kind === "doubt") ?? data.marks.find(isFlaw);
  const pick = number in data.frames ? marks.get(asked.get("pick")) : first;
  Object.assign(state, {
    number: number in data.frames ? number : (pick?.frame ?? numbers.find((each) => data.frames[each].images)),
    view: view < 0 ? data.views.length - 1 : view,
    pick,
  });
  bringIntoView();
  return draw();
}

// A slider passes many frames, and a browser limits how often the address may change.
let addressTimer;
function writeAddress(isStep) {
  const asked = new URLSearchParams({ frame: state.number, view: data.views[state.view].name, pick: state.pick?.name ?? "" });
  clearTimeout(addressTimer);
  if (!isStep) addressTimer = setTimeout(() => history.replaceState(null, "", `#${asked}`), 100);
  else if (location.hash !== `#${asked}`) history.pushState(null, "", `#${asked}`);
}

function go(changes, isStep = true) {
  Object.assign(state, changes);
  if (state.pick && !isInFrame(state.pick, state.number)) state.pick = undefined;
  writeAddress(isStep);
  return draw();
}

function choose(mark, number = mark.frame) {
  Object.assign(state, { pick: mark, number, view: showsIn(mark, state.view) ? state.view : data.views.length - 1 });
  bringIntoView();
  return go({});
}

// A zoom keeps its size where the pick fits into it.
function bringIntoView() {
  const { pick, number } = state;
  for (const [id, plot] of Object.entries(plots).filter(([, { zoom }]) => pick && zoom)) {
    const x = id === "images" ? pick.x.map((at) => at - data.frames[number].along) : pick.extent;
    const y = ["images", "side"].includes(id) ? pick.depth : pick.x;
    plot.zoom = around(plot, { x, y });
  }
}

function around({ zoom, grid }, ends, factor) {
  const size = (values) => Math.abs(values.at(-1) - values[0]);
  const sides = ["x", "y"];
  if (!factor && sides.every((side) => ends[side].every((at) => zoom[side][0] < at && at < zoom[side][1]))) return zoom;
  const shown = zoom ?? grid.whole;
  const scale = factor ?? Math.max(1, ...sides.map((side) => (1.3 * size(ends[side])) / size(shown[side])));
  if (sides.every((side) => scale * size(shown[side]) >= size(grid.whole[side]))) return undefined;
  return Object.fromEntries(sides.map((side) => {
    const [low, high] = grid.whole[side];
    const half = Math.min(scale * size(shown[side]), high - low) / 2;
    const centre = Math.min(Math.max(middle(ends[side]), low + half), high - half);
    return [side, [centre - half, centre + half]];
  }));
}

function showState({ number, view, pick }) {
  const frame = data.frames[number];
  const leftOut = frame.images ? "" : "To stay small, this page leaves out the images of this frame; result.npz holds them.";
  byId("frame-notice").textContent = frame.gap ? `This frame was NOT INSPECTED (${frame.gap}).` : leftOut;
  byId("frame").value = numbers.indexOf(number);
  byId("frame").ariaValueText = `frame ${number}`;
  byId("view").selectedIndex = view;
  for (const row of rows) {
    const mark = marks.get(row.dataset.mark);
    row.classList.toggle("chosen", mark === pick);
    row.classList.toggle("here", numbers.length > 1 && isInFrame(mark, number));
    row.ariaCurrent = mark === pick ? "true" : null;
  }
}

// A browser does not wait for a drawing when it prints, so the printed figures are always ready: each view, never zoomed.
let printed;
async function drawPrinted(shown) {
  const wanted = JSON.stringify([shown.number, shown.range, shown.withRejected]);
  if (wanted === printed) return;
  const views = data.frames[shown.number].images ? [...data.views.keys()] : [data.views.length - 1];
  const aspect = (data.depth.at(-1) - data.depth[0]) / (data.x.at(-1) - data.x[0] || 1);
  for (const id of Object.keys(plots)) {
    const height = id === "images" ? Math.min(80 + (IS_WIDE ? 1250 : 280) * aspect, 420) : 250;
    const figures = await Promise.all((id === "images" ? views : [0]).map((view) => figureOf(id, { ...shown, view, pick: undefined })));
    const holders = figures.map(() => document.createElement("div"));
    [...byId(`printed-${id}`).children].forEach(Plotly.purge);
    byId(`printed-${id}`).replaceChildren(...holders);
    const size = { width: PRINTED_WIDTH, height };
    await Promise.all(figures.map(({ data, layout }, at) => Plotly.newPlot(holders[at], data, { ...layout, ...size }, { staticPlot: true })));
  }
  printed = wanted;
}

// The printed figures can wait until a slider has come to rest.
const REST = 150; // ms
let wake = () => {};
const pause = () => new Promise((resolve) => setTimeout((wake = resolve), REST));

// Draws run one after another, and each shows the state as it is by then.
let drawn = Promise.resolve();
const due = new Set();
function draw(ids = Object.keys(plots)) {
  wake();
  showState(state);
  ids.forEach((id) => due.add(id));
  document.body.ariaBusy = "true";
  const own = drawn.then(async () => {
    const shown = { ...state };
    const taken = [...due];
    due.clear();
    for (const id of taken) {
      const { data, layout, grid } = await figureOf(id, shown, plots[id]);
      plots[id].grid = grid;
      await Plotly.react(id, data, layout, CONFIG);
      showReading(id);
    }
    byId("frame-number").textContent = shown.number;
    if (drawn === own) await pause();
    if (drawn === own) await drawPrinted(shown);
    if (drawn === own) document.body.ariaBusy = "false";
  });
  drawn = own;
  return drawn;
}

function nearest(values, miss) {
  return values.reduce((best, value, index) => (miss(value) < miss(values[best]) ? index : best), 0);
}

const indexOf = (values, at) => nearest(values, (value) => Math.abs(value - at));

function showReading(id) {
  const { cursor, grid } = plots[id];
  byId(`${id}-reading`).value = cursor ? grid.read(indexOf(grid.x, cursor.x), indexOf(grid.y, cursor.y)) : "";
}
