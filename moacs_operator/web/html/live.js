// Loads the page again in the background, and replaces each `data-live` part that has changed.
const SHORTEST_WAIT = 3000, TIMEOUT = 15000, REST = 10;
const lost = document.getElementById("lost");
const parts = (page) => [...page.querySelectorAll("[data-live]")];
const served = new Map(parts(document).map((part) => [part.dataset.live, part.outerHTML]));
let updated = new Date();

function isInUse(part) {
  const selection = getSelection();
  const isTyping = [...part.querySelectorAll("input")].some(
    (input) => input === document.activeElement || input.value !== input.defaultValue);
  // A button must not turn into that of another plan between the press and the release.
  return isTyping || part.matches(":active") || (!selection.isCollapsed && selection.containsNode(part, true));
}

function replace(old, part) {
  const stops = (within) => [...within.querySelectorAll("a, button")];
  const key = (stop) => stop.getAttribute("href") ?? stop.form?.getAttribute("action");
  const focused = stops(old).find((stop) => stop === document.activeElement);
  const rank = focused && stops(old).filter((stop) => key(stop) === key(focused)).indexOf(focused);
  old.replaceWith(part);
  if (focused) {
    const same = stops(part).filter((stop) => key(stop) === key(focused));
    (same[rank] ?? same[0])?.focus({ preventScroll: true });
  }
}

function show(page) {
  document.title = page.title;
  for (const part of parts(page)) {
    const name = part.dataset.live, old = parts(document).find((each) => each.dataset.live === name);
    if (old && served.get(name) !== part.outerHTML && !isInUse(old)) {
      served.set(name, part.outerHTML);
      replace(old, part);
    }
  }
}

function complain(why, mustSignIn = false) {
  const text = `${why} The last update was at ${updated.toISOString().slice(11, 19)} UTC.`;
  if (document.getElementById("why").textContent !== text) document.getElementById("why").textContent = text;
  document.getElementById("again").hidden = !mustSignIn;
  lost.hidden = false;
  document.title = "Not up to date · moacs";
}

async function update() {
  let reply, page;
  try {
    reply = await fetch(location.href, { headers: { "X-Refresh": "1" }, signal: AbortSignal.timeout(TIMEOUT) });
    page = new DOMParser().parseFromString(await reply.text(), "text/html");
  } catch {
    return complain("The daemon does not answer. It may have stopped.");
  }
  if (reply.status === 401) return complain("Your session has ended.", true);
  if (!reply.ok || !page.body.classList.contains("app")) {
    return complain(page.getElementById("message")?.textContent ?? "The daemon does not answer. It may have stopped.");
  }
  if (document.body.dataset.refresh === "failed") return location.reload();
  show(page);
  updated = new Date();
  lost.hidden = true;
}

async function keepUpdating() {
  for (let took = 0; ; ) {
    await new Promise((resume) => setTimeout(resume, Math.max(SHORTEST_WAIT, Math.min(REST * took, TIMEOUT))));
    const began = performance.now();
    if (!document.hidden) await update();
    took = performance.now() - began;
  }
}

if ("refresh" in document.body.dataset) keepUpdating();
