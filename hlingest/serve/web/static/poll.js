// Asks the daemon the same question over and over, for as long as the page is in view.

const TIMEOUT_MS = 3000;
const RETRY_MS = 1000;

class Refusal extends Error {}

// Fetches JSON every `everyMs` and passes it to `onAnswer`. Returns a function that asks at once.
// `path` gives the next request, or nothing to skip a turn. `onFailure` gets the daemon's
// message if it refused, and "" if it did not answer.
export function poll(everyMs, path, onAnswer, onFailure = () => {}) {
  let timer;
  let latest = 0;

  async function ask() {
    clearTimeout(timer);
    const turn = ++latest;
    if (document.hidden) return;
    const url = path();
    const outcome = url ? await fetchJson(url) : {};
    if (turn !== latest) return;
    timer = setTimeout(ask, outcome.error ? RETRY_MS : everyMs);
    if (outcome.error) onFailure(outcome.error instanceof Refusal ? outcome.error.message : "");
    else if (url) onAnswer(outcome.answer);
  }

  document.addEventListener("visibilitychange", ask);
  ask();
  return ask;
}

async function fetchJson(url) {
  try {
    const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    if (!response.ok) throw new Refusal((await response.text()).trim().slice(0, 200));
    return { answer: await response.json() };
  } catch (error) {
    return { error };
  }
}
