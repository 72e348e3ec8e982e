// Building the page. A string is always text here, and never markup.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * Makes an element.
 * @template {keyof HTMLElementTagNameMap} T
 * @param {T} tag
 * @param {string} [className]
 * @param {Child[]} children
 */
export function h(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...present(children));
  return element;
}

/** @param {Child[]} children */
function present(children) {
  return children.flatMap((child) => (child ? [child] : []));
}

/**
 * Replaces an element's children, unless nothing would change: a refresh then
 * leaves a selection alone. So a child with a handler must show all that the handler depends on.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function fill(parent, ...children) {
  const next = h("div", "", ...children).childNodes;
  const same = next.length === parent.childNodes.length && [...next].every((node, i) => node.isEqualNode(parent.childNodes[i]));
  if (!same) parent.replaceChildren(...next);
}

/** @param {string} id */
export function $(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`The page has no #${id}`);
  return element;
}

/** An input, textarea or select. @param {string} id */
export const field = (id) => /** @type {HTMLInputElement} */ ($(id));

/** @param {string} id */
export const dialog = (id) => /** @type {HTMLDialogElement} */ ($(id));

/**
 * @param {string} className
 * @param {() => unknown} action
 * @param {Child[]} children
 */
export function button(className, action, ...children) {
  const element = h("button", className, ...children);
  onPress(element, action);
  return element;
}

/**
 * Runs action on a press, but not on the second half of a double click.
 * @param {HTMLElement} element
 * @param {() => unknown} action
 */
export function onPress(element, action) {
  element.onclick = (event) => {
    if (event.detail < 2 && element.getAttribute("aria-disabled") !== "true") action();
  };
}

/**
 * Unlike `disabled`, this leaves the keyboard's focus where it is.
 * @param {HTMLElement} element made by button
 * @param {boolean} enabled
 */
export function enable(element, enabled) {
  element.setAttribute("aria-disabled", String(!enabled));
}

/**
 * @param {HTMLElement} form
 * @param {() => unknown} action
 */
export function onSubmit(form, action) {
  form.onsubmit = (event) => {
    event.preventDefault();
    action();
  };
}

/** A word in a colour, with a sign that the style sheet gives its kind. @param {string} kind */
export const badge = (kind, word = kind) => h("span", `badge is-${kind}`, word);

/** A list of names and values, without those that have no value. @param {[string, Child][]} pairs */
export function facts(pairs) {
  return h("dl", "facts", ...pairs.flatMap(([name, value]) => (value ? [h("dt", "", name), h("dd", "", value)] : [])));
}
