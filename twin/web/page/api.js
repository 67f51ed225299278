// Requests to the twin.

export class RefusedError extends Error {
  /**
   * @param {string} message
   * @param {number} status Zero if there was no answer
   */
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

/** @typedef {Record<string, string | number | string[] | undefined>} Query */

/**
 * @param {string} path
 * @param {Query} query
 */
export function address(path, query = {}) {
  const pairs = Object.entries(query).flatMap(([key, value]) =>
    [value ?? []].flat().map((each) => [key, String(each)]),
  );
  return `/api/v1/${path}${pairs.length ? `?${new URLSearchParams(pairs)}` : ""}`;
}

/**
 * @param {string} path
 * @param {Query} [query]
 */
export const get = (path, query) => request(address(path, query), {});

/**
 * @param {string} path
 * @param {object} [body]
 */
export const send = (path, body = {}, method = "POST") =>
  request(address(path), {
    method,
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(body),
  });

/**
 * @param {string} url
 * @param {RequestInit} options
 * @returns {Promise<any>} The caller states the type
 */
async function request(url, options) {
  const reply = await fetch(url, { ...options, signal: AbortSignal.timeout(60_000) }).catch(() => {
    throw new RefusedError("The twin does not answer.", 0);
  });
  if (reply.status === 204) return null;
  const body = await reply.json().catch(() => null);
  if (reply.ok && body) return body;
  throw new RefusedError(body?.detail ?? `The answer was HTTP ${reply.status}.`, reply.status);
}

/**
 * Runs `work` one at a time. However often it is asked meanwhile, it runs once more.
 * @param {() => Promise<void>} work
 * @param {(error: RefusedError) => void} onRefusal
 */
export function oneAtATime(work, onRefusal = () => {}) {
  let isRunning = false;
  let isWanted = false;
  return async () => {
    isWanted = true;
    if (isRunning) return;
    isRunning = true;
    try {
      while (isWanted) {
        isWanted = false;
        await work().catch((error) => onRefusal(asRefusal(error)));
      }
    } finally {
      isRunning = false;
    }
  };
}

/**
 * Anything else is a fault of the page, and must not be hidden.
 * @param {unknown} error
 */
export function asRefusal(error) {
  if (error instanceof RefusedError) return error;
  throw error;
}
