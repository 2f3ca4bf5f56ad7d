// Describes elements and brings the document in line with the description. Strings only ever become text nodes,
// and elements stay in place across updates, so that typing, focus and a finger on a button are not disturbed.

/** @typedef {{tag: string, props: Record<string, unknown>, children: Child[]}} Shape */
/** @typedef {Shape | string | number | false | null | undefined} Child */

const SVG = "http://www.w3.org/2000/svg";

/** @type {WeakMap<Node, Shape>} */
const shown = new WeakMap();

/**
 * `props` holds attributes, `on…` handlers, and `key`: an element whose key changes is made anew.
 * @param {string} selector a tag name, followed by any classes: `div.card.wide`
 * @param {Record<string, unknown>} props
 * @param {...(Child | Child[])} children
 * @returns {Shape}
 */
export function h(selector, props = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const className = [...classes, props.class].filter(Boolean).join(" ") || null;
  return { tag, props: { ...props, class: className }, children: children.flat() };
}

/**
 * @param {Element} parent
 * @param {Child[]} children
 */
export function patch(parent, children) {
  const nodes = [...parent.childNodes];
  children.forEach((child, index) => {
    const old = nodes[index];
    const node = child && typeof child === "object" ? element(parent, old, child) : text(old, child);
    if (!old) parent.append(node);
    else if (node !== old) old.replaceWith(node);
  });
  nodes.slice(children.length).forEach((node) => node.remove());
}

/**
 * A child that is left out keeps its place as empty text, so that its siblings keep theirs.
 * @param {Node | undefined} old
 * @param {Child} child
 */
function text(old, child) {
  const data = child === false ? "" : String(child ?? "");
  if (!(old instanceof Text)) return new Text(data);
  if (old.data !== data) old.data = data;
  return old;
}

/**
 * @param {Element} parent
 * @param {Node | undefined} old
 * @param {Shape} shape
 */
function element(parent, old, shape) {
  const known = old && shown.get(old);
  const before = known?.tag === shape.tag && known.props.key === shape.props.key ? known : undefined;
  const drawn = shape.tag === "svg" || parent.namespaceURI === SVG;
  const create = () => (drawn ? document.createElementNS(SVG, shape.tag) : document.createElement(shape.tag));
  const node = /** @type {HTMLElement} */ (before ? old : create());
  if (before === shape) return node;
  patch(node, shape.children);
  for (const name in { ...before?.props, ...shape.props }) {
    if (name !== "key" && shape.props[name] !== before?.props[name]) set(node, name, shape.props[name]);
  }
  shown.set(node, shape);
  return node;
}

/**
 * @param {HTMLElement} node
 * @param {string} name
 * @param {unknown} value
 */
function set(node, name, value) {
  if (name.startsWith("on") || name === "value") Object.assign(node, { [name]: value ?? "" });
  // The content security policy forbids the style attribute, but not this.
  else if (name === "style") node.style.cssText = String(value ?? "");
  else if (value === false || value === null || value === undefined) node.removeAttribute(name);
  else node.setAttribute(name, value === true ? "" : String(value));
}

/** Asks for the page to be described again, after a change to something that it shows. */
export function redraw() {
  dispatchEvent(new Event("redraw"));
}
