// The key lives in this tab's session storage and travels only in the Authorization header.

export const key = {
  get: () => sessionStorage.getItem("key"),
  set: (value) => sessionStorage.setItem("key", value),
};

export const patientPath = (id) => `v1/patients/${encodeURIComponent(id)}`;

export async function call(path, query = {}, { method = "GET", body } = {}) {
  const given = Object.entries(query).filter(([, value]) => value !== null && value !== "");
  const headers = { Authorization: `Bearer ${key.get()}` };
  const sent = body === undefined || body instanceof Blob ? body : JSON.stringify(body);
  const response = await fetch(`${path}?${new URLSearchParams(given)}`, { method, headers, body: sent });
  const answer = response.status === 204 ? null : await response.json();
  if (!response.ok) throw Object.assign(new Error(answer.detail), { status: response.status, code: answer.code });
  return answer;
}

export async function items(path, query = {}) {
  const found = [];
  let cursor = null;
  do {
    const page = await call(path, { ...query, limit: 10000, cursor });
    found.push(...page.items);
    cursor = page.next;
  } while (cursor);
  return found;
}
