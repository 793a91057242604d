// Helpers for building the page. A string always becomes a text node, so nothing is ever parsed as markup.

const byId = (id) => document.getElementById(id);
const readJson = (id) => JSON.parse(byId(id).textContent);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// Sets a node's attributes, appends its children, and returns it.
function populate(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function element(tag, attributes = {}, ...children) {
  return populate(document.createElement(tag), attributes, children);
}

function svgElement(tag, attributes = {}, ...children) {
  return populate(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

// Builds the label of a verdict, which page.css colours.
function badge(verdict) {
  return element("span", { class: "badge", "data-verdict": verdict }, verdict);
}

// Splits a command into nodes. Each option or keyword gets a span, which stops the browser from wrapping at its hyphens.
function commandNodes(command) {
  const nodeOf = (word) => (/^[-a-z]{2,24}$/.test(word) ? element("span", { class: "option" }, word) : word);
  return command.split(/( )/).map(nodeOf); // the capturing group keeps the spaces
}

// Fills a table with rows of text, each of which begins with its heading.
function fillTable(table, rows) {
  const rowOf = ([heading, ...cells]) =>
    element("tr", {}, element("th", { scope: "row" }, heading), ...cells.map((cell) => element("td", {}, String(cell))));
  table.replaceChildren(...rows.map(rowOf));
}

// Makes a button copy an element's text. Where the browser forbids that, the text is selected instead.
function copyOnClick(button, source) {
  button.addEventListener("click", async () => {
    try {
      await navigator.clipboard.writeText(source.innerText);
      button.textContent = "Copied";
    } catch {
      getSelection().selectAllChildren(source);
      button.textContent = "Selected";
    }
    setTimeout(() => (button.textContent = "Copy"), 1500);
  });
}

// Calls the action that is listed under a pressed key, unless the key is meant for the browser or for a menu.
function onKeys(target, actions) {
  target.addEventListener("keydown", (event) => {
    const action = actions[event.key.length === 1 ? event.key.toLowerCase() : event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey || event.target.tagName === "SELECT") return;
    event.preventDefault();
    action();
  });
}

// Calls `move` for each movement of a pointer that was pressed on the target, with that event and the previous one.
function onDrag(target, move) {
  let last = null;
  target.addEventListener("pointerdown", (event) => {
    if (!event.isPrimary || event.button !== 0) return;
    target.setPointerCapture(event.pointerId);
    last = event;
  });
  target.addEventListener("pointermove", (event) => {
    if (last?.pointerId !== event.pointerId) return;
    move(event, last);
    last = event;
  });
  target.addEventListener("lostpointercapture", () => (last = null));
}
