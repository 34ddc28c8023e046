"use strict";
// Sends an operator's actions to the server, with the token from the address that `gridbed watch --operate` printed.

class OperatorControls {
  constructor() {
    this.fieldset = document.getElementById("controls");
    this.outcome = document.getElementById("outcome");
    this.faultForm = this.fieldset.querySelector("form[data-action=fault]");
    this.takeToken();
    addEventListener("hashchange", () => this.takeToken());
    addEventListener("live-state", (event) => this.update(event.detail.operator));
    document.addEventListener("click", (event) => {
      const button = event.target.closest("button[data-action]");
      if (button) this.send(button.dataset.action, button.dataset.argument ?? "");
    });
    this.fieldset.addEventListener("submit", (event) => {
      event.preventDefault();
      this.submit(event.target);
    });
    this.faultForm.elements.type.addEventListener("change", () => this.showFaultFields());
    this.showFaultFields();
  }

  // The token leaves the address bar, so that it is in no screenshot, and stays with this tab.
  takeToken() {
    const token = new URLSearchParams(location.hash.slice(1)).get("token");
    if (!token) return;
    sessionStorage.setItem("token", token);
    history.replaceState(null, "", location.pathname);
  }

  update(status) {
    this.fieldset.disabled = !status;
    if (!status) return;
    this.showPaused(status.paused);
    fillOptions(this.fieldset.querySelector("select[name=input]"), Object.keys(status.inputs));
    fillOptions(document.getElementById("device-names"), status.devices);
    fillOptions(document.getElementById("signal-names"), status.signals);
  }

  showPaused(isPaused) {
    this.fieldset.querySelector("[data-action=pause]").disabled = isPaused;
    this.fieldset.querySelector("[data-action=resume]").disabled = !isPaused;
  }

  showFaultFields() {
    for (const label of this.faultForm.querySelectorAll("[data-types]")) {
      label.hidden = !label.dataset.types.split(" ").includes(this.faultForm.elements.type.value);
      label.control.disabled = label.hidden;
    }
  }

  async submit(form) {
    const { action } = form.dataset;
    const fields = Object.fromEntries(new FormData(form));
    if (action === "set") await this.send(action, `${fields.input}=${fields.value}`);
    else if (action === "fault") await this.send(action, inlineToml(fields));
    else if (await this.send(action, fields.text)) form.reset();
  }

  // Returns whether the action was carried out.
  async send(action, argument) {
    this.showOutcome("Sending…", "plain");
    try {
      const response = await fetch("operate", {
        method: "POST",
        headers: { "Content-Type": "application/json", Authorization: `Bearer ${sessionStorage.getItem("token")}` },
        body: JSON.stringify({ action, argument }),
      });
      this.showOutcome(await response.text(), response.ok ? "good" : "bad");
      if (response.ok && ["pause", "resume"].includes(action)) this.showPaused(action === "pause");
      dispatchEvent(new Event("live-refresh"));
      return response.ok;
    } catch {
      this.showOutcome("gridbed watch does not answer, so the action may not have been carried out.", "bad");
      return false;
    }
  }

  showOutcome(text, tone) {
    Object.assign(this.outcome, { className: `banner ${tone}`, textContent: text });
  }
}

// Leaves an unchanged list alone, so that it keeps the operator's choice.
function fillOptions(list, names) {
  const present = [...list.options].map((option) => option.value);
  if (JSON.stringify(present) !== JSON.stringify(names)) list.replaceChildren(...names.map((name) => new Option(name, name)));
}

function inlineToml(fields) {
  const pairs = Object.entries(fields).filter(([, text]) => text.trim());
  const isNumber = (key, text) => !["device", "signal"].includes(key) && Number.isFinite(Number(text));
  const values = pairs.map(([key, text]) => `${key} = ${isNumber(key, text) ? Number(text) : JSON.stringify(text.trim())}`);
  return `{ ${values.join(", ")} }`;
}

new OperatorControls();
