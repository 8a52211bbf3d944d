// What the mouse, the keyboard and a finger do.
const PICK_REACH = 0.04; // of what a picture shows, each way
const MIN_PIXELS = 6; // across a zoom
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

function shownIn({ zoom, grid }) {
  const { x, y } = zoom ?? grid.whole;
  return { x: x.map((at) => at + grid.origin), y };
}

// In a raster, several frames share a place along the scan.
function frameAt({ x, y }, id) {
  const miss = ({ place, along }) => Math.abs(place - x) + (id === "side" ? 0 : 1e-3 * Math.abs(along + middle(data.x) - y));
  return numbers[nearest(numbers, (number) => miss(data.frames[number]))];
}

function pickAt(id, point) {
  const { placed } = plots[id].grid;
  const shown = shownIn(plots[id]);
  const beside = (ends, side) => Math.max(Math.min(...ends) - point[side], point[side] - Math.max(...ends), 0) / (shown[side][1] - shown[side][0]);
  const miss = ({ x, y }) => Math.hypot(beside(x, "x"), beside(y, "y"));
  const number = id === "images" ? state.number : frameAt(point, id);
  const hit = placed[nearest(placed, miss)];
  if (!hit || miss(hit) > PICK_REACH) return go({ number });
  const done = choose(hit.mark, isInFrame(hit.mark, number) || data.frames[number].gap ? number : hit.mark.frame);
  const row = rows.find((each) => each.dataset.mark === hit.mark.name);
  row?.closest(".rows").scrollTo({ top: row.offsetTop - 3 * row.offsetHeight });
  return done;
}

// Returns whether the key means anything.
function press(id, key, stride = 1) {
  const plot = plots[id];
  const { grid } = plot;
  const shown = shownIn(plot);
  const picked = grid.placed.find(({ mark }) => mark === state.pick) ?? shown;
  const at = plot.cursor ?? { x: middle(picked.x), y: middle(picked.y) };
  const ends = ({ x, y }) => ({ x: [x - grid.origin], y: [y] });
  if (key in ARROWS) {
    const moved = (values, from, steps) => values[Math.min(Math.max(indexOf(values, from) + (plot.cursor ? stride * steps : 0), 0), values.length - 1)];
    plot.cursor = { x: moved(grid.x, at.x, ARROWS[key][0]), y: moved(grid.y, at.y, ARROWS[key][1]) };
    plot.zoom &&= around(plot, ends(plot.cursor));
  } else if (["+", "="].includes(key)) {
    if (indexOf(grid.y, shown.y[1]) - indexOf(grid.y, shown.y[0]) > MIN_PIXELS) plot.zoom = around(plot, ends(at), 0.5);
  } else if (key === "-") plot.zoom = around(plot, ends(at), 2);
  else if (["0", "Escape"].includes(key)) plot.zoom = undefined;
  else if (key === "Enter") pickAt(id, at);
  else return false;
  draw([id]);
  return true;
}

function listenTo(id) {
  const element = byId(id);
  const plot = plots[id];
  element.on("plotly_click", ({ points: [{ x, y }] }) => pickAt(id, { x, y }));
  element.on("plotly_doubleclick", () => press(id, "0"));
  element.on("plotly_relayout", (changes) => {
    if (!Object.keys(changes).some((name) => name.includes(".range"))) return;
    const { xaxis, yaxis } = element.layout;
    plot.zoom = { x: xaxis.range.map((at) => at - plot.grid.origin), y: yaxis.range.toReversed() };
  });
  element.addEventListener("keydown", (event) => {
    const isOurs = !(event.ctrlKey || event.metaKey || event.altKey);
    if (isOurs && press(id, event.key, event.shiftKey ? 10 : 1)) event.preventDefault();
  });
  element.addEventListener("blur", () => {
    if (plot.cursor) draw([id]);
    plot.cursor = undefined;
  });
  // Plotly would take a swipe for a zoom. A tap still reaches it, as a click.
  element.addEventListener("touchstart", (event) => event.stopPropagation(), { capture: true, passive: true });
  for (const button of document.querySelectorAll(`.zoom[data-plot=${id}] button`)) {
    button.addEventListener("click", () => press(id, button.dataset.key));
  }
}

function listenToControls() {
  document.querySelector(".controls").addEventListener("submit", (event) => event.preventDefault());
  byId("frame").addEventListener("input", ({ target }) => go({ number: numbers[target.value] }, false));
  byId("view").addEventListener("input", ({ target }) => go({ view: target.selectedIndex }, false));
  byId("show-rejected").addEventListener("input", ({ target }) => go({ withRejected: target.checked }, false));
  byId("range").addEventListener("input", ({ target }) => target.value && target.validity.valid && go({ range: Number(target.value) }, false));
  byId("range").addEventListener("change", ({ target }) => {
    const asked = target.value ? Math.round(Number(target.value)) : state.range;
    target.value = Math.min(Math.max(asked, target.min), target.max);
    go({ range: Number(target.value) }, false);
  });
  for (const element of document.querySelectorAll("[data-mark]")) {
    element.addEventListener("click", () => {
      choose(marks.get(element.dataset.mark));
      byId("images").scrollIntoView({ block: "nearest" });
    });
  }
  rows.forEach((row) => row.addEventListener("keydown", (event) => event.key === "Enter" && row.click()));
  addEventListener("popstate", () => {
    clearTimeout(addressTimer);
    readAddress();
  });
}

byId("images").classList.toggle("wide", IS_WIDE);
byId("frame").max = numbers.length - 1;
byId("view").append(...data.views.map((view) => new Option(view.name)));
listenToControls();
readAddress().then(() => Object.keys(plots).forEach(listenTo));
