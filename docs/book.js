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

function dismiss(dialog) {
  dialog.onclose = null;
  dialog.close();
  dialog.remove();
}

function enlarge(picture, click) {
  const copy = element("img", { src: picture.src, alt: picture.alt });
  const shape = picture.naturalWidth / picture.naturalHeight;
  copy.style.cssText = `--width: ${picture.naturalWidth}px; --shape: ${shape}`;
  const dialog = element("dialog", { className: "enlarged", ariaLabel: "Enlarged picture" });
  dialog.append(copy, element("button", { className: "btn btn-secondary", textContent: "Close" }));
  dialog.addEventListener("click", () => dialog.close());
  // The picture is a step in the history, so Back closes it. Closing it otherwise takes that step.
  history.pushState(null, "");
  dialog.onclose = () => history.back();
  window.addEventListener("popstate", () => dismiss(dialog), { once: true });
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

// On a phone the contents are a drawer, which would stay over the section that a link leads to.
function closeAfterATap(drawer) {
  drawer.addEventListener("click", ({ target }) => target.closest("a[href]") && drawer.close());
}

const SYMBOLS = Object.fromEntries(
  `alpha:α beta:β gamma:γ delta:δ epsilon:ε eta:η theta:θ iota:ι kappa:κ lambda:λ mu:μ nu:ν xi:ξ
  pi:π sigma:σ varphi:φ chi:χ Lambda:Λ Sigma:Σ ell:ℓ times:× cdot:· pm:± approx:≈ sim:~ propto:∝
  le:≤ ge:≥ ne:≠ ll:≪ to:→ infty:∞ mid:| dots:… log:log exp:exp min:min max:max`
    .split(/\s+/)
    .map((pair) => pair.split(":")),
);
const paired = (keys, values) => Object.fromEntries([...keys].map((key, i) => [key, values[i]]));
const SCRIPTS = {
  _: paired("0123456789+-ijkmnrt", "₀₁₂₃₄₅₆₇₈₉₊₋ᵢⱼₖₘₙᵣₜ"),
  "^": paired("0123456789+-()dkntNT", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁽⁾ᵈᵏⁿᵗᴺᵀ"),
};

// Simple mathematics as plain text. Anything harder is left out.
function withoutTeX(tex) {
  const text = tex
    .replace(/^\s*\\[([]|\\[)\]]\s*$/g, "")
    .replace(/\\(?:mathcal|mathbb|mathrm|boldsymbol|text)\{([^{}]*)\}/g, "$1")
    .replace(/\\([a-zA-Z]+)/g, (command, name) => SYMBOLS[name] ?? command)
    .replace(/\\[,; ]/g, " ")
    .replace(/([_^])(?:\{([^{}]+)\}|(.))/g, (all, mark, group, one) =>
      [...(group ?? one)].map((letter) => SCRIPTS[mark][letter] ?? mark).join(""),
    )
    .replaceAll("{,}", ",");
  return /[\\{}_^]/.test(text) ? "…" : text;
}

const passagesOf = (page) =>
  [...page.querySelectorAll("article :is(h1, h2, h3, h4, p, dt, pre)")].filter(
    (passage) => !passage.closest(".no-search, summary"),
  );

function textOf(passage) {
  const copy = passage.cloneNode(true);
  copy.querySelectorAll(".headerlink").forEach((link) => link.remove());
  copy.querySelectorAll(".equation").forEach((equation) => equation.replaceWith("…"));
  copy.querySelectorAll(".math").forEach((math) => math.replaceWith(withoutTeX(math.textContent)));
  return copy.textContent;
}

// A stem's last letter may not be the word's: "probability" becomes "probabl".
const shortened = (stems) => [...stems].map((stem) => (stem.length > 4 ? stem.slice(0, -1) : stem));
const wordsIn = (text, words) => words.filter((word) => text.toLowerCase().includes(word));

// The first passage with the most words. Prose that is in view wins a tie.
function bestMatch(passages, words) {
  const scores = passages.map(
    (each) => wordsIn(textOf(each), words).length - (each.closest("pre, details") ? 0.5 : 0),
  );
  const best = Math.max(...scores);
  return best > 0 ? passages[scores.indexOf(best)] : undefined;
}

// Sphinx would quote from all of <main>, with the theme's menus and the raw TeX.
function quoteTheMatch() {
  if (location.protocol === "file:") DOCUMENTATION_OPTIONS.SHOW_SEARCH_SUMMARY = false; // no fetch
  const summarise = Search.makeSearchSummary;
  Search.makeSearchSummary = (html, stems, anchor) => {
    const page = new DOMParser().parseFromString(html, "text/html");
    const [passages, words] = [passagesOf(page), shortened(stems)];
    const section = anchor && page.getElementById(anchor.slice(1));
    const match = passages.find((each) => section && section.contains(each));
    const start = Math.max(passages.indexOf(match ?? bestMatch(passages, words)), 0);
    const after = passages.slice(start + 1, start + 9).filter((each) => !each.matches("pre"));
    const texts = [passages[start], ...after].map(textOf);
    const main = element("main", { role: "main", textContent: texts.join(" ") });
    return summarise(main.outerHTML, wordsIn(texts[0], words), "");
  };
}

// A result's link carries the words, and its page looks for them. That works from a disk too.
function linkToTheMatch() {
  const [, stems] = Search._parseQuery(new URLSearchParams(location.search).get("q") ?? "");
  const query = new URLSearchParams({ find: shortened(stems).join(" ") });
  const results = document.getElementById("search-results");
  const mark = () =>
    results.querySelectorAll("li > a:not([href*='#'], [href*='?'])").forEach((link) => {
      link.search = query;
    });
  new MutationObserver(mark).observe(results, { childList: true, subtree: true });
  mark();
}

async function goToTheMatch() {
  const words = new URLSearchParams(location.search).get("find");
  if (!words) return;
  history.replaceState(null, "", location.pathname); // so that Back returns to the reader's place
  const match = bestMatch(passagesOf(document), words.split(" "));
  if (!match) return;
  match.classList.add("search-match");
  match.closest("details")?.setAttribute("open", "");
  let isReading = false;
  for (const event of ["wheel", "pointerdown", "keydown"])
    window.addEventListener(event, () => (isReading = true), { once: true });
  const show = () => isReading || match.scrollIntoView({ block: "start", behavior: "instant" });
  show();
  // Pictures and mathematics move it as they arrive.
  await new Promise((loaded) => window.addEventListener("load", loaded));
  await window.MathJax?.startup?.promise;
  show();
}

document.addEventListener("DOMContentLoaded", () => {
  const all = (selector) => document.querySelectorAll(`.bd-article ${selector}`);
  all(".pst-scrollable-table-container").forEach(frameTable);
  all(":is(.cell_input, .output.stream, details) pre").forEach(markIndents);
  all("img:not(a img, .sliders img)").forEach(offerToEnlarge);
  document.querySelectorAll("dialog[id$='-sidebar-modal']").forEach(closeAfterATap);
  if (!document.getElementById("search-results")) return goToTheMatch();
  quoteTheMatch();
  linkToTheMatch();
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
