// Fetch the page again and again, and swap the sections that have changed. Say so if no answer comes.
const PAUSE_MS = 2000;
const PATIENCE_MS = 5000;
const title = document.title;
let answeredAt = new Date();

async function refresh() {
  let answers = true;
  try {
    const response = await fetch(location.pathname, { signal: AbortSignal.timeout(PATIENCE_MS) });
    show(new DOMParser().parseFromString(await response.text(), "text/html"));
    answeredAt = new Date();
  } catch {
    answers = false;
  }
  document.getElementById("answered").textContent = answeredAt.toLocaleString();
  document.getElementById("silent").hidden = answers;
  document.body.classList.toggle("silent", !answers);
  document.title = answers ? title : `No answer. ${title}`;
  setTimeout(refresh, PAUSE_MS);
}

// It throws if the answer is not the status page.
function show(fresh) {
  for (const section of document.querySelectorAll("section")) {
    const freshSection = fresh.getElementById(section.id);
    if (freshSection.innerHTML !== section.innerHTML) section.replaceWith(freshSection);
  }
}

setTimeout(refresh, PAUSE_MS);
