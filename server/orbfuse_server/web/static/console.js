// Conveniences only: every page works without this file.
"use strict";

for (const button of document.querySelectorAll("[data-copy]")) {
  const source = document.getElementById(button.dataset.copy);
  button.hidden = false;
  button.addEventListener("click", async () => {
    try {
      await navigator.clipboard.writeText(source.textContent);
      button.textContent = "Copied";
    } catch {
      getSelection().selectAllChildren(source);
      button.textContent = "Press Ctrl+C";
    }
  });
}

for (const form of document.querySelectorAll("form.drop")) {
  // The whole page takes the drop, or a near miss would open the file in its place.
  addEventListener("dragover", (event) => {
    event.preventDefault();
    form.classList.add("over");
  });
  addEventListener("dragleave", () => form.classList.remove("over"));
  addEventListener("drop", (event) => {
    form.classList.remove("over");
    if (!event.dataTransfer.files.length) return;
    event.preventDefault();
    form.elements.file.files = event.dataTransfer.files;
    form.requestSubmit();
  });
}

for (const { dataset } of document.querySelectorAll("[data-refresh-s]")) {
  // Not under the hands of someone who is finding their way by keyboard.
  const refresh = () => document.querySelector(":focus-visible") || location.reload();
  setInterval(refresh, 1000 * dataset.refreshS);
}
