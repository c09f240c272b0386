// The server renders and escapes everything. This script fetches the page again,
// copies over what has changed, and sends the repo commands.

const refreshMillis = 2000;
const byID = (id) => document.getElementById(id);
const form = byID("steer");

let paused = false;
let shownDID = form.dataset.did;
let latestRefresh = 0;

// A URL that was opened with a password in it cannot be the base of a fetch.
const request = (path, options) => fetch(location.origin + path, options);
const pageOf = (id) => (id ? "/?id=" + encodeURIComponent(id) : "/");

// morph makes node like fresh. It keeps the nodes that it can, and with them the focus and the selection.
function morph(node, fresh) {
  if (node.nodeType !== Node.ELEMENT_NODE) {
    if (node.nodeValue !== fresh.nodeValue) node.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of node.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  let next = node.firstChild;
  for (const child of [...fresh.childNodes]) {
    if (next?.nodeName === child.nodeName && next.id === child.id) {
      morph(next, child);
      next = next.nextSibling;
    } else {
      node.insertBefore(child, next);
    }
  }
  while (next) {
    const stale = next;
    next = next.nextSibling;
    stale.remove();
  }
}

async function refresh() {
  const turn = ++latestRefresh;
  try {
    const reply = await request(pageOf(shownDID), { signal: AbortSignal.timeout(15000) });
    if (!reply.ok) throw new Error(reply.statusText);
    const page = new DOMParser().parseFromString(await reply.text(), "text/html");
    if (turn !== latestRefresh) return;
    for (const part of document.querySelectorAll("[data-live]")) {
      // Nothing moves under someone who is reading an entry or tabbing through them.
      if (!part.querySelector("details[open], :focus-visible")) morph(part, page.getElementById(part.id));
    }
    byID("offline").hidden = true;
    byID("health").hidden = false;
  } catch {
    byID("offline").hidden = false;
    byID("health").hidden = true;
  }
}

function say(text, tone) {
  byID("outcome").textContent = text;
  byID("outcome").className = text && "notice " + tone;
}

function confirmRemoval(id) {
  const dialog = byID("confirm");
  byID("confirm-id").textContent = id;
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "remove"), { once: true });
  });
}

// steer runs a command. With none, it only shows the repo.
async function steer(command, id) {
  if (command === "remove" && !(await confirmRemoval(id))) return;
  say("Working…", "soft");
  const query = "?id=" + encodeURIComponent(id);
  try {
    const reply = await (command ? request(`/api/repo/${command}${query}`, { method: "POST" }) : request("/api/repo" + query));
    const body = await reply.json();
    shownDID = body.did ?? "";
    history.replaceState(null, "", pageOf(shownDID));
    await refresh();
    say(body.message ? `${id}: ${body.message}` : "", !reply.ok ? "bad" : body.finding ? "warn" : "good");
  } catch {
    say("The daemon did not answer.", "bad");
  }
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  steer(event.submitter?.value, byID("id").value.trim());
});
byID("pause").addEventListener("click", () => {
  paused = !paused;
  byID("pause").textContent = paused ? "Resume" : "Pause";
});
byID("pause").hidden = byID("commands").hidden = false;

for (;;) {
  await new Promise((resolve) => setTimeout(resolve, refreshMillis));
  if (!paused && !document.hidden) await refresh();
}
