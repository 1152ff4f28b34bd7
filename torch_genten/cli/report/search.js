// Labels reach the page as text nodes alone, so that none can become markup.
"use strict";

const MOST_SHOWN = 30;
const modes = JSON.parse(document.getElementById("index").textContent);
const query = document.getElementById("query");

// Neither case nor the accents of Latin, Greek and Cyrillic letters need to be typed.
function fold(text) {
  return text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase();
}

function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

// A row lists its components in threes: the number, the percentage and the factor's entry.
function describe(components) {
  const lines = [];
  for (let at = 0; at < components.length; at += 3) {
    const [number, percent, entry] = components.slice(at, at + 3);
    const link = element("a", `Component ${number}`);
    link.href = `#component-${number}`;
    lines.push(element("div", link, ` ${percent}% of it, with entry ${entry}`));
  }
  return lines.length ? lines : ["No component stands out"];
}

function matches(wanted) {
  const found = [];
  for (const mode of modes) {
    mode.folded ??= mode.rows.map(([label]) => fold(label));
    mode.folded.forEach((label, place) => {
      if (label.includes(wanted)) found.push({ mode, place, exact: label === wanted });
    });
  }
  return found.sort((a, b) => b.exact - a.exact || a.place - b.place);
}

function search() {
  const wanted = fold(query.value.trim());
  const found = wanted ? matches(wanted) : [];
  const rows = found.slice(0, MOST_SHOWN).map(({ mode, place }) => {
    const [label, ...components] = mode.rows[place];
    const cells = [[element("bdi", label)], [element("bdi", mode.name)], describe(components)];
    return element("tr", ...cells.map((children) => element("td", ...children)));
  });
  document.getElementById("found").replaceChildren(...rows);
  const shown = found.length > MOST_SHOWN ? `; these are the ${MOST_SHOWN} heaviest` : "";
  document.getElementById("count").textContent = wanted ? `${found.length} found${shown}` : "";
}

query.addEventListener("input", search);
search();
