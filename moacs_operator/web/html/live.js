// Loads the page again in the background, and replaces each `data-live` part that has changed.
const SHORTEST_WAIT = 3000, TIMEOUT = 15000, REST = 10, TIME_TO_COPY = 6000, TIME_TO_READ = 15000;
const lost = document.getElementById("lost");
const parts = (page) => [...page.querySelectorAll("[data-live]")];
const served = new Map(parts(document).map((part) => [part.dataset.live, part.outerHTML]));
let updated = new Date(), touched = -Infinity, isSending = false;

// An update waits for a moment, and as a whole, so that the parts of a page always fit together.
// A button must not turn into that of another plan between the press and the release.
document.addEventListener("pointerdown", () => { touched = performance.now(); });
const isInUse = () => performance.now() < touched + TIME_TO_COPY
  && (document.querySelector(":active") || !getSelection().isCollapsed);

// The second click of a double click would be answered with "nothing changed".
document.addEventListener("submit", (event) => {
  if (event.target.method !== "post") return;
  if (isSending === event.target.action) event.preventDefault();
  isSending = event.target.action;
  setTimeout(() => { isSending = false; }, TIMEOUT);
});
addEventListener("pageshow", () => { isSending = false; });
// Going back to the answer to a form then loads a page, and does not send the form again.
if (document.body.dataset.address) history.replaceState(null, "", document.body.dataset.address);
setTimeout(() => document.querySelectorAll(".message").forEach((each) => each.remove()), TIME_TO_READ);

function replace(old, part) {
  const stops = (within) => [...within.querySelectorAll("a, button")];
  const key = (stop) => stop.getAttribute("href") ?? stop.form?.getAttribute("action");
  const focused = old.contains(document.activeElement) && document.activeElement;
  const alike = (within) => stops(within).filter((stop) => key(stop) === key(focused));
  const rank = focused && alike(old).indexOf(focused);
  old.replaceWith(part);
  if (focused) {
    part.tabIndex = -1;
    (alike(part)[rank] ?? alike(part)[0] ?? part).focus({ preventScroll: true });
  }
}

function show(page) {
  document.title = page.title;
  for (const part of parts(page)) {
    const name = part.dataset.live, old = parts(document).find((each) => each.dataset.live === name);
    if (old && served.get(name) !== part.outerHTML) {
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
  if (isInUse()) return;
  const csrf = page.querySelector("[name=csrf]").value; // a sign-in in another tab changes it
  show(page);
  for (const field of document.querySelectorAll("[name=csrf]")) field.value = csrf;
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
