// The view in which tokens are pasted and forgotten.

import { request, trouble } from "./api.js";
import { $, badge, button, field, fill, h, onSubmit } from "./dom.js";
import { forget, remember, ROLES, session } from "./session.js";

const ABOUT = {
  client: ["Client", "Opens Try it.", "orderd token add NAME"],
  other: ["Second client", "Adds “Be another client” to Try it.", "orderd token add NAME"],
  operator: ["Operator", "Opens Operate.", "orderd token add --operator NAME"],
};

/** @type {Record<string, string>} */
const WHY = {
  try: "Try it needs a client's token. A new server has written one to orderd.token, beside its database.",
  operate: "Operate needs an operator's token.",
  tokens: "Paste a client's token or an operator's. A new server has written a client's to orderd.token, beside its database.",
};

/** @param {string} wanted the view that was asked for */
export function showTokens(wanted) {
  fill($("tokens-why"), WHY[wanted]);
  $("roles").replaceChildren(...ROLES.map(roleRow));
}

/** @param {import("./session.js").Role} role */
function roleRow(role) {
  const [name, use, command] = ABOUT[role];
  const about = h("span", "grow", h("b", "", name), h("span", "soft small block", `${use} `, !session[role] && h("code", "", command)));
  if (!session[role]) return h("li", "", about, h("span", "soft small", "No token"));
  const drop = button("", () => forget(role), "Forget");
  drop.id = `forget-${role}`;
  drop.ariaLabel = `Forget the token: ${name}`;
  return h("li", "", about, badge("open", "signed in"), drop);
}

// A token does not say whose it is, so an operator's route is asked.
onSubmit($("paste"), async () => {
  const token = field("token").value.trim();
  const answer = await request(token, "admin/market");
  if (answer.ok || answer.json?.code === "forbidden") {
    field("token").value = "";
    const second = session.client && session.client !== token;
    remember(answer.ok ? "operator" : second ? "other" : "client", token);
  } else {
    fill($("token-error"), answer.status === 401 ? "The server does not know this token. It is wrong, or has been revoked." : trouble(answer));
  }
});
