"use strict";
// Polls the server for the run's state, and updates the page without losing the reader's zoom or scroll position.

class LivePage {
  constructor() {
    this.container = document.getElementById("live-plots");
    this.zoom = null; // The reader's time range; null follows the whole run.
    this.cachedKey = "";
    this.wake = () => {};
    // A redraw would break off a drag.
    this.container.addEventListener("pointerdown", (event) => (this.isDragging = !!event.target.closest(".draglayer")), true);
    for (const name of ["pointerup", "pointercancel", "blur"]) addEventListener(name, () => (this.isDragging = false), true);
    document.addEventListener("visibilitychange", () => this.wake());
    addEventListener("live-refresh", () => this.wake());
  }

  async poll() {
    for (;;) {
      const startedAt = performance.now();
      const requestedZoom = this.zoom;
      const state = document.hidden ? null : await this.fetchState(requestedZoom);
      if (state) dispatchEvent(new CustomEvent("live-state", { detail: state }));
      if (state) await this.show(state, requestedZoom);
      // The longer an update takes, the longer the pause, so that the plant keeps most of the machine.
      const pause = state?.backlog ? 50 : Math.max(1000, 2 * (performance.now() - startedAt));
      if (this.zoom !== requestedZoom && !document.hidden) continue;
      await new Promise((resolve) => {
        this.wake = resolve;
        setTimeout(resolve, Math.min(pause, 10000));
      });
    }
  }

  async fetchState(zoom) {
    const range = zoom && { from: Math.floor(zoom[0]), to: Math.ceil(zoom[1]) };
    try {
      const response = await fetch(`state?${new URLSearchParams({ cached: this.cachedKey, ...range })}`);
      return await response.json();
    } catch {
      const warning = "gridbed watch does not answer, so what is shown here is out of date. The run itself may be going on.";
      this.updatePart("status", newElement("p", "banner warn", warning).outerHTML);
      return null;
    }
  }

  async show({ run, parts, plots }, requestedZoom) {
    for (const [name, html] of Object.entries(parts)) this.updatePart(name, html);
    if (run !== this.run || !plots) {
      this.run = run;
      this.zoom = null;
      this.clearPlots();
    }
    if (plots && requestedZoom === this.zoom && !this.isDragging) await this.draw(plots);
  }

  updatePart(name, html) {
    const part = document.querySelector(`[data-part="${name}"]`);
    if (part.lastHtml === html) return;
    part.lastHtml = html;
    morph(part, parseHtml(html));
  }

  clearPlots() {
    for (const plot of this.container.querySelectorAll(".js-plotly-plot")) Plotly.purge(plot);
    this.container.replaceChildren();
    this.plots = this.structure = null;
    this.cachedKey = "";
  }

  async draw({ key, html, range, clock, bucket }) {
    if (this.plots) {
      this.plots.clock = new Clock(clock);
      this.plots.spec.range = range;
    }
    if (!html) return;
    const element = parseHtml(html).firstElementChild;
    const spec = { ...JSON.parse(element.querySelector(":scope > script").textContent), range, clock };
    for (const line of spec.lines) line.bucket = bucket;
    const structure = JSON.stringify([spec.panels, spec.lines.map((line) => line.name)]);
    if (structure !== this.structure) this.rebuild(element, spec);
    this.structure = structure;
    this.plots.spec.lines = spec.lines;
    this.plots.spec.marks = spec.marks;
    this.plots.range = this.zoom ?? range;
    this.cachedKey = key;
    await this.plots.draw();
  }

  // Recreates the plots when a panel or a line is added, as by the first event of a kind.
  rebuild(element, spec) {
    const oldDetails = this.container.querySelector("details");
    const oldSelect = this.container.querySelector("select");
    const scrollTop = scrollY;
    this.clearPlots();
    this.container.append(element);
    const plots = new TimePlots(element, spec);
    this.plots = plots;
    element.timePlots = plots;
    if (oldDetails?.open) element.querySelector("details").open = true;
    const select = element.querySelector("select");
    if (oldSelect && select) {
      select.selectedIndex = oldSelect.selectedIndex;
      select.closest("figure").dataset.panel = select.value;
    }
    scrollTo(scrollX, scrollTop);
    const zoom = plots.zoom.bind(plots);
    plots.zoom = (range) => {
      const drawing = zoom(range);
      const [first, last] = plots.spec.range;
      this.zoom = plots.range[0] <= first && plots.range[1] >= last ? null : plots.range;
      this.wake();
      return drawing;
    };
  }
}

function parseHtml(html) {
  return Object.assign(document.createElement("template"), { innerHTML: html }).content;
}

// Updates only the nodes that differ, so that a table keeps its scroll position and the reader's selection.
function morph(oldParent, newParent) {
  const oldNodes = [...oldParent.childNodes];
  const newNodes = [...newParent.childNodes];
  newNodes.forEach((node, n) => {
    if (!oldNodes[n]) oldParent.append(node);
    else if (oldNodes[n].isEqualNode(node)) return;
    else if (node.hasChildNodes() && oldNodes[n].cloneNode().isEqualNode(node.cloneNode())) morph(oldNodes[n], node);
    else oldNodes[n].replaceWith(node);
  });
  for (const node of oldNodes.slice(newNodes.length)) node.remove();
}

addEventListener("DOMContentLoaded", () => new LivePage().poll());
