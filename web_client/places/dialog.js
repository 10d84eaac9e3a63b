import { byId, element } from "../content/dom.js";
import { refusalOf } from "./api.js";

/**
 * Ask before a change, and make it. The dialog stays open with the reason if the server refuses.
 * @param {{title: string, text?: string, action: string, value?: string, danger?: boolean}} question
 *   With a `value`, the user may edit that.
 * @param {(value: string) => Promise<unknown>} change
 */
export function ask({ title, text = "", action, value, danger = false }, change) {
  const dialog = /** @type {HTMLDialogElement} */ (byId("dialog"));
  const input = element("input", { className: "text", value: value ?? "", maxLength: 80, ariaLabel: title });
  input.hidden = value === undefined;
  const problem = element("p", { className: "pill problem", role: "alert", hidden: true });
  const cancel = element("button", { type: "button", onclick: () => dialog.close() }, "Cancel");
  const confirm = element("button", { className: danger ? "danger" : "primary" }, action);
  const form = element(
    "form",
    { className: "stack" },
    element("h2", {}, title),
    element("p", { className: "quiet", hidden: !text }, text),
    input,
    problem,
    element("div", { className: "row" }, cancel, confirm),
  );
  form.onsubmit = async (event) => {
    event.preventDefault();
    confirm.disabled = true;
    try {
      await change(input.value);
      dialog.close();
    } catch (error) {
      problem.textContent = refusalOf(error);
      problem.hidden = false;
      confirm.disabled = false;
    }
  };
  dialog.replaceChildren(form);
  dialog.showModal();
}
