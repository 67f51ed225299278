// Signing in and out.

import { get, send } from "./api.js";
import { ask, field, notify, notifyOf } from "./dialogs.js";
import { button, find, plain, show } from "./dom.js";
import { reconnect } from "./link.js";
import { network } from "./site.js";
import { state, update, watch } from "./state.js";

/** @import {Api} from "./state.js" */

export function startSession() {
  watch(["visitor"], () => {
    const { name, role } = state.visitor;
    const who = name && plain("span", name, " ", plain("span.quiet", role));
    show(find("#visitor"), who, name ? button("Sign out", signOut) : button("Sign in", signIn));
  });
}

/** Has someone sign in if need be. */
export async function isOperator() {
  if (state.visitor.name === null && !(await signIn())) return false;
  if (state.visitor.role !== "operator") notify("Only an operator may do this.");
  return state.visitor.role === "operator";
}

async function signIn() {
  /** @type {Api["DemoLogin"] | undefined} */
  const demo = network.is_demo ? await get("demo").catch(notifyOf) : undefined;
  const content = [
    plain(
      "p.quiet",
      demo
        ? "The demo’s operator is filled in for you."
        : "Only an operator may act on advice and alarms.",
    ),
    field("Name", { name: "name", autocomplete: "username", required: true, value: demo?.name }),
    field("Password", {
      name: "password",
      type: "password",
      autocomplete: "current-password",
      required: true,
      value: demo?.password,
    }),
  ];
  return ask("Sign in", content, "Sign in", async (login) => {
    update({ visitor: await send("session", login) });
    reconnect();
  });
}

async function signOut() {
  await send("session", {}, "DELETE").then(() => location.reload(), notifyOf);
}
