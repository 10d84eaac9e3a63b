import { byId, cssColour, element, toast } from "./dom.js";

/** @import { Annotation, Session, Vector } from "../anchorslam.js" */

/** @typedef {Pick<Session, "annotate" | "updateAnnotation" | "removeAnnotation">} Store */

const COLOURS = { amber: 0xffc400, coral: 0xff5c72, green: 0x3ddc97, blue: 0x4cb8ff, white: 0xffffff };
const MAX_TEXT_LENGTH = 1000;

/** The sheet in which a label is written, changed or removed. */
export class Editor {
  /** What is being edited, as it would be saved. @type {Annotation | null} */
  draft = null;
  #sheet = byId("editor");

  /** @param {Store} store @param {() => void} onChange Called when the draft changes. */
  constructor(store, onChange) {
    this.store = store;
    this.onChange = onChange;
    addEventListener("keydown", (event) => event.key === "Escape" && this.close());
  }

  /** The content to draw, with the draft in the place of what it changes. @param {Annotation[]} annotations */
  preview(annotations) {
    const draft = this.draft;
    return draft ? [...annotations.filter(({ id }) => id !== draft.id), draft] : annotations;
  }

  /** @param {Vector} point */
  add(point) {
    // The id is ours, so that trying again after a lost answer cannot make a second label.
    const id = crypto.getRandomValues(new BigUint64Array(1))[0].toString(16);
    this.#open(
      { id, kind: "label", text: "", vertices: [point], indices: [], colour: COLOURS.amber },
      false,
      [],
    );
  }

  /** @param {Annotation} annotation @param {(() => void) | null} move Starts moving it, where the page can. */
  edit(annotation, move = null) {
    const remove = this.#button("Remove", () => this.#submit(this.store.removeAnnotation(annotation.id)));
    remove.classList.add("danger");
    this.#open(annotation, true, move ? [remove, this.#button("Move", move)] : [remove]);
  }

  /** @param {Annotation} annotation */
  replace(annotation) {
    return this.#submit(this.store.updateAnnotation(annotation));
  }

  close() {
    this.#sheet.replaceChildren();
    this.#sheet.hidden = true;
    this.#setDraft(null);
  }

  /** @param {Annotation} annotation @param {boolean} exists @param {HTMLElement[]} actions */
  #open(annotation, exists, actions) {
    const change = (/** @type {Partial<Annotation>} */ changes) =>
      this.#setDraft({ ...(this.draft ?? annotation), ...changes });
    const text = element("input", {
      className: "text",
      value: annotation.text,
      placeholder: "Write a label",
      ariaLabel: "Text",
      maxLength: MAX_TEXT_LENGTH,
      required: annotation.kind === "label",
      enterKeyHint: "done",
    });
    text.oninput = () => change({ text: text.value });
    const swatches = Object.entries(COLOURS).map(([name, colour]) => {
      const swatch = element("input", {
        type: "radio",
        name: "colour",
        ariaLabel: name,
        checked: colour === annotation.colour,
        onchange: () => change({ colour }),
      });
      swatch.style.setProperty("--colour", cssColour(colour));
      return swatch;
    });
    const save = element("button", { className: "primary" }, exists ? "Save" : "Place");
    const buttons = element(
      "div",
      { className: "row" },
      ...actions,
      this.#button("Cancel", () => this.close()),
      save,
    );
    this.#sheet.replaceChildren(text, element("div", { className: "swatches" }, ...swatches), buttons);
    this.#sheet.onsubmit = (event) => {
      event.preventDefault();
      const draft = this.draft ?? annotation;
      this.#submit(exists ? this.store.updateAnnotation(draft) : this.store.annotate(draft));
    };
    this.#sheet.hidden = this.#sheet.inert = false;
    this.#setDraft(annotation);
    if (!exists) text.focus();
  }

  /** Close once the server has the change. After a failure the sheet stays, and nothing typed is lost. @param {Promise<unknown>} request */
  async #submit(request) {
    const submitted = this.#sheet.firstChild;
    this.#sheet.inert = true;
    try {
      await request;
      if (this.#sheet.firstChild === submitted) this.close(); // Another may have been opened since.
    } catch (error) {
      toast(`Not saved. ${/** @type {Error} */ (error).message}`);
    } finally {
      this.#sheet.inert = false;
    }
  }

  /** @param {string} text @param {() => void} onclick */
  #button(text, onclick) {
    return element("button", { type: "button", onclick }, text);
  }

  /** @param {Annotation | null} draft */
  #setDraft(draft) {
    this.draft = draft;
    this.onChange();
  }
}
