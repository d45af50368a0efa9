// A row's labels stay in view side by side, so each needs the width of those before it.
function placeRowLabels(table) {
  let left = 0;
  table.querySelectorAll("thead .row-label").forEach((header, column) => {
    for (const row of table.rows) row.cells[column].style.left = `${left}px`;
    left += header.getBoundingClientRect().width;
  });
}

document.addEventListener("DOMContentLoaded", () => {
  const observer = new ResizeObserver((all) => all.forEach(({ target }) => placeRowLabels(target)));
  document.querySelectorAll("table.results").forEach((table) => observer.observe(table));
});

// An equation that is still too wide after wrapping shrinks, and past this it scrolls.
const SMALLEST_SCALE = 0.65;

function shrinkToFit(box) {
  box.style.fontSize = "";
  const scale = box.clientWidth / box.scrollWidth;
  if (scale < 1) box.style.fontSize = `${Math.max(0.98 * scale, SMALLEST_SCALE)}em`;
}

window.addEventListener("load", async () => {
  await window.MathJax?.startup?.promise;
  const observer = new ResizeObserver((all) =>
    requestAnimationFrame(() => all.forEach(({ target }) => shrinkToFit(target))),
  );
  const boxes = document.querySelectorAll(".equation > .clauses, div.math > mjx-container");
  boxes.forEach((box) => observer.observe(box));
});

// A browser downloads a text file only from a server. From a disk, it shows the file.
document.addEventListener("DOMContentLoaded", () => {
  const link = document.querySelector(".run-it a[href$='.ipynb']");
  if (location.protocol === "file:") link?.after(" (right-click, then Save link as)");
});
