const element = (tag, properties) => Object.assign(document.createElement(tag), properties);

// A row's labels stay in view side by side, so each needs the width of those before it.
function placeRowLabels(table) {
  let left = -1; // over the table's border, through which the scrolled text would show
  table.querySelectorAll("thead .row-label").forEach((header, column) => {
    for (const row of table.rows) row.cells[column].style.left = `${left}px`;
    left += header.getBoundingClientRect().width;
  });
}

// A frame may end just at the edge of a row or a column, and a phone shows no scroll bar.
function sayWhatIsOutOfView(table, note) {
  const view = table.parentElement;
  const { left, top } = view.getBoundingClientRect();
  const inside = (part) => part.lastElementChild ?? part; // a cell's padding is no loss
  const past = (parts, side, edge) =>
    [...parts].filter((part) => inside(part).getBoundingClientRect()[side] > edge + 2).length;
  const more = [
    [past(table.rows, "bottom", top + view.clientHeight), "row", "↓"],
    [past(table.rows[0].cells, "right", left + view.clientWidth), "column", "→"],
  ]
    .filter(([n]) => n)
    .map(([n, part, arrow]) => `${n} more ${part}${n > 1 ? "s" : ""} ${arrow}`);
  note.textContent = more.length ? `Scroll for ${more.join(" and ")}` : "End of the table";
}

function frameTable(view) {
  const table = view.querySelector("table");
  const frame = element("div", { className: "table-frame" });
  const note = element("div", { className: "more", ariaHidden: "true" });
  view.replaceWith(frame);
  frame.append(view, note);
  const fit = () => {
    frame.classList.toggle("wide", table.offsetWidth > frame.clientWidth + 1);
    const bar = document.querySelector(".bd-header-article");
    frame.style.setProperty("--bar-height", `${bar.offsetHeight}px`);
    placeRowLabels(table);
    sayWhatIsOutOfView(table, note);
  };
  const observer = new ResizeObserver(() => requestAnimationFrame(fit));
  [view, table].forEach((each) => observer.observe(each));
  view.addEventListener("scroll", () => sayWhatIsOutOfView(table, note));
}

// CSS can't see how far a line is indented. Pygments closes its tags at the end of each line.
function markIndents(pre) {
  const indents = pre.textContent.split("\n").map((line) => line.match(/^ */)[0].length);
  const mark = (line, i) =>
    `<span class="code-line" style="--indent:${indents[i]}ch">${line}</span>`;
  pre.innerHTML = (pre.innerHTML.match(/[^\n]*\n|[^\n]+/g) ?? []).map(mark).join("");
}

function enlarge(picture, click) {
  const copy = element("img", { src: picture.src, alt: picture.alt });
  const shape = picture.naturalWidth / picture.naturalHeight;
  copy.style.cssText = `--width: ${picture.naturalWidth}px; --shape: ${shape}`;
  const dialog = element("dialog", { className: "enlarged", ariaLabel: "Enlarged picture" });
  dialog.append(copy, element("button", { className: "btn btn-secondary", textContent: "Close" }));
  dialog.addEventListener("click", () => dialog.close());
  dialog.addEventListener("close", () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
  // Open on the part that was tapped.
  const { left, top, width, height } = picture.getBoundingClientRect();
  dialog.scrollTo(
    ((click.clientX - left) / width) * copy.offsetWidth - dialog.clientWidth / 2,
    ((click.clientY - top) / height) * copy.offsetHeight - dialog.clientHeight / 2,
  );
}

function offerToEnlarge(picture) {
  const button = element("button", { className: "enlarge", title: "Enlarge" });
  picture.replaceWith(button);
  button.append(picture);
  button.addEventListener("click", (click) => enlarge(picture, click));
}

// Sphinx quotes from the page's <main>, where this theme also keeps its menus.
function quoteOnlyTheArticle() {
  const summarise = Search.makeSearchSummary;
  Search.makeSearchSummary = (html, stems, anchor) => {
    const article = new DOMParser().parseFromString(html, "text/html").querySelector("article");
    article.querySelectorAll(".no-search, details.hide > summary").forEach((box) => box.remove());
    article.querySelectorAll("span.math").forEach((math) => {
      math.textContent = math.textContent.replace(/^\\\((\\displaystyle )?(\{\})?|\\\)$/g, "");
    });
    // A stem's last letter may not be the word's: "probability" becomes "probabl".
    const words = [...stems].flatMap((stem) => (stem.length > 4 ? [stem.slice(0, -1), stem] : stem));
    return summarise(`<main role="main">${article.innerHTML}</main>`, words, anchor);
  };
}

document.addEventListener("DOMContentLoaded", () => {
  const all = (selector) => document.querySelectorAll(`.bd-article ${selector}`);
  all(".pst-scrollable-table-container").forEach(frameTable);
  all(":is(.cell_input, .output.stream, details) pre").forEach(markIndents);
  all("img:not(a img, .sliders img)").forEach(offerToEnlarge);
  if (typeof Search !== "undefined") quoteOnlyTheArticle();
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
