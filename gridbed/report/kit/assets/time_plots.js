"use strict";
// A group of plots that share a time range and a cursor.

const MARGIN = { l: 64, r: 36, t: 26, b: 40 };
const MAX_LABEL_ROWS = 6;
const LABEL_ROW_PX = 17;
const LABEL_GAP_PX = 3;

class TimePlots {
  constructor(element, spec) {
    this.spec = spec;
    this.clock = new Clock(spec.clock);
    this.range = spec.range;
    this.figures = [...element.querySelectorAll("figure")];
    this.drawQueue = Promise.resolve();
    this.readout = element.appendChild(newElement("div", "readout"));
    for (const figure of this.figures) {
      const plot = (figure.plot = figure.querySelector(":scope > div"));
      plot.style.minHeight = `${spec.panels[figure.dataset.panel].height}px`;
      figure.cursor = figure.appendChild(newElement("i", "cursor"));
      plot.addEventListener("pointermove", (event) => this.moveCursor(figure, event));
      plot.addEventListener("pointerleave", () => this.moveCursor(figure, null));
      figure.querySelector("select")?.addEventListener("change", (event) => {
        figure.dataset.panel = event.target.value;
        this.draw();
      });
    }
    element.querySelector("details")?.addEventListener("toggle", () => this.draw());
    let width = element.clientWidth;
    new ResizeObserver(() => {
      if (element.isConnected && width !== element.clientWidth) this.draw();
      width = element.clientWidth;
    }).observe(element);
  }

  // Draws are queued, and each uses the latest range. The figures nearest the viewport are painted first.
  draw() {
    this.drawQueue = this.drawQueue.then(async () => {
      const open = this.figures.filter((figure) => !figure.closest("details:not([open])"));
      const distance = (figure) => Math.abs(figure.getBoundingClientRect().top - innerHeight / 3);
      for (const figure of open.sort((a, b) => distance(a) - distance(b))) {
        await this.drawFigure(figure);
        await globalThis.scheduler?.yield?.();
      }
    });
    return this.drawQueue;
  }

  zoom(range) {
    const [first, last] = this.spec.range;
    const width = Math.min(Math.max(range[1] - range[0], 10), last - first);
    const start = Math.min(Math.max(range[0], first), last - width);
    this.range = [start, start + width];
    return this.draw();
  }

  async drawFigure(figure) {
    const { plot } = figure;
    const panel = this.spec.panels[figure.dataset.panel];
    figure.lines = await Promise.all(panel.lines.map((n) => decodePoints(this.spec.lines[n])));
    const pixels = Math.max(plot.clientWidth - MARGIN.l - MARGIN.r, 100);
    const isNew = !plot.data;
    const isSamePanel = figure.panel === panel;
    const traces = figure.lines.map((line, n) => ({
      ...buildTrace(line, this.range, pixels),
      visible: isSamePanel ? plot.data[n].visible : true,
    }));
    figure.panel = panel;
    const reset = { name: "Show all", icon: Plotly.Icons.home, click: () => this.zoom(this.spec.range) };
    const config = { ...plotConfig(panel.title, reset), doubleClick: false, responsive: false };
    await Plotly.react(plot, traces, this.buildLayout(figure, pixels), config);
    if (isNew) {
      plot.on("plotly_doubleclick", reset.click);
      plot.on("plotly_relayout", (change) => {
        if (change["xaxis.autorange"]) reset.click();
        else if (change["xaxis.range"] || "xaxis.range[0]" in change || "xaxis.range[1]" in change) {
          this.zoom(plot.layout.xaxis.range);
        }
      });
    }
  }

  buildLayout(figure, pixels) {
    const panel = figure.panel;
    const [start, end] = this.range;
    const marks = this.spec.marks.filter(([, time]) => start <= time && time <= end);
    const scale = yAxisScale(panel, figure.lines);
    return {
      template: TEMPLATE,
      margin: MARGIN,
      width: pixels + MARGIN.l + MARGIN.r,
      height: panel.height + legendHeight(figure.lines, pixels),
      showlegend: true,
      hovermode: false,
      dragmode: figure.plot.layout?.dragmode ?? "zoom",
      xaxis: {
        type: "linear",
        range: [start, end],
        tickangle: 0,
        ticklabeloverflow: "allow",
        ...this.clock.ticks(start, end, pixels / 75),
      },
      yaxis: { title: { text: escapePlotText(panel.unit) }, fixedrange: true, nticks: Math.round(panel.height / 30), ...scale },
      shapes: marks.map(([, time]) => ({
        type: "line",
        x0: time,
        x1: time,
        yref: "paper",
        y0: 0,
        y1: 1,
        line: { color: "#5b6673", width: 1, dash: "4px,3px" },
      })),
      annotations: figure === this.figures[0] ? placeLabels(marks, this.range, pixels) : [],
    };
  }

  moveCursor(figure, event) {
    const area = event && !event.buttons && figure.plot.querySelector(".nsewdrag")?.getBoundingClientRect();
    const fraction = area ? (event.clientX - area.left) / area.width : -1;
    const inside = fraction >= 0 && fraction <= 1 && event.clientY >= area.top && event.clientY <= area.bottom;
    for (const { cursor } of this.figures) cursor.style.display = inside ? "block" : "none";
    this.readout.style.display = inside ? "block" : "none";
    if (!inside) return;
    const left = event.clientX - figure.getBoundingClientRect().left;
    for (const { cursor } of this.figures) cursor.style.left = `${left}px`;
    this.fillReadout(figure, this.range[0] + fraction * (this.range[1] - this.range[0]));
    const { offsetWidth: width, offsetHeight: height, style } = this.readout;
    style.left = `${fraction > 0.6 ? event.clientX - width - 14 : event.clientX + 14}px`;
    style.top = `${Math.min(event.clientY + 14, innerHeight - height - 8)}px`;
  }

  fillReadout(figure, pointerTime) {
    const lines = figure.lines.filter((_, n) => figure.plot.data[n]?.visible !== "legendonly");
    const { start, step } = figure.lines.reduce((a, b) => (b.step < a.step ? b : a));
    const time = start + Math.floor((pointerTime - start) / step) * step;
    const rows = lines.flatMap((line) => {
      const value = valueAt(line, time);
      if (value === null) return [];
      const edge = { band_low: ", lower edge", band_high: ", upper edge" }[line.style] ?? "";
      const row = newElement("div", "", line.name + edge);
      row.style.borderColor = line.colour;
      const amount = `${Number(value.toPrecision(5))} ${figure.panel.unit}`;
      row.append(newElement("b", "", line.bucket ? `≈ ${amount}` : amount));
      return [row];
    });
    this.readout.replaceChildren(newElement("b", "", this.clock.format(time)), ...rows);
  }
}

// Returns an annotation beside each mark's line, in the highest row in which it covers no other. A mark that finds
// no room has none. The background keeps the lines of later marks from striking through the text.
function placeLabels(marks, [start, end], pixels) {
  const rows = Array.from({ length: MAX_LABEL_ROWS }, () => []);
  return marks.flatMap(([label, time]) => {
    if (!label) return [];
    const x = ((time - start) / (end - start)) * pixels;
    const width = 6 * (label.length + 2);
    const anchor = x + width > pixels && x > pixels / 2 ? "right" : "left";
    const left = anchor === "left" ? x : x - width;
    const row = rows.findIndex((spans) => spans.every(([from, to]) => left >= to || left + width <= from));
    if (row < 0) return [];
    rows[row].push([left, left + width]);
    return {
      text: escapePlotText(label),
      x: time,
      xanchor: anchor,
      xshift: anchor === "left" ? LABEL_GAP_PX : -LABEL_GAP_PX,
      y: 1,
      yref: "paper",
      yanchor: "top",
      yshift: -row * LABEL_ROW_PX,
      showarrow: false,
      bgcolor: "rgba(255,255,255,0.85)",
      borderpad: 0,
      font: { size: 11 },
    };
  });
}

function yAxisScale({ ticks, logarithmic }, lines) {
  if (ticks.length) return { tickvals: ticks, range: [Math.min(...ticks) - 0.15, Math.max(...ticks) + 0.15] };
  if (logarithmic) return { type: "log", nticks: 4, tickformat: ",~r", minorloglabels: "complete" };
  return { rangemode: lines.every((line) => line.shape === "dots") ? "tozero" : "normal" };
}

// Returns the height of a legend's rows beyond its first. Once it wraps, every entry is as wide as the widest.
function legendHeight(lines, pixels) {
  const widths = lines.filter((line) => line.style !== "band_low").map((line) => 45 + 6.5 * line.name.length);
  if (widths.reduce((a, b) => a + b, 0) < pixels) return 0;
  const perRow = Math.max(Math.floor(pixels / Math.max(...widths)), 1);
  return 19 * Math.min(Math.ceil(widths.length / perRow) - 1, 8);
}

function newElement(name, className, textContent = "") {
  return Object.assign(document.createElement(name), { className, textContent });
}

function drawTimePlots(element, spec) {
  element.timePlots = new TimePlots(element, spec);
  return element.timePlots.draw();
}
