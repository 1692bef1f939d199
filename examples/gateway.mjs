// Sends a batch through a gateway, and reads it back from the log's stream.
// Usage: node gateway.mjs URL TEXT...

import { createInterface } from "node:readline";
import { Readable } from "node:stream";
import { setTimeout } from "node:timers/promises";

/**
 * Gets `url`, or posts `body` to it. While the committee is busy, it waits and asks again.
 * @param {string} url
 * @param {object} [body]
 * @returns {Promise<Response>}
 */
async function request(url, body) {
  const response = await fetch(url, body && { method: "POST", body: JSON.stringify(body) });
  if (response.ok) return response;
  if (response.status !== 429) throw new Error(await response.text());
  await setTimeout(1000 * Number(response.headers.get("Retry-After")));
  return request(url, body);
}

const [gateway, ...texts] = process.argv.slice(2);
if (texts.length === 0) throw new Error("usage: node gateway.mjs URL TEXT...");
const transactions = texts.map((text) => ({ payload: Buffer.from(text).toString("base64") }));
const sent = await request(`${gateway}/v1/transactions/batch?wait=true`, { transactions });
const { results } = /** @type {{results: {seq: number, status?: string}[]}} */ (await sent.json());
const failed = results.find((result) => result.status !== "committed");
if (failed) throw new Error(JSON.stringify(failed));

const positions = results.map((result) => result.seq);
const [first, last] = [Math.min(...positions), Math.max(...positions)];
const stream = await request(`${gateway}/v1/log/stream?from=${first}&limit=${last - first + 1}`);
for await (const line of createInterface(Readable.from(stream.body ?? []))) {
  if (!line.startsWith("data: ")) continue;
  const { seq, payload } = JSON.parse(line.slice("data: ".length));
  console.log(`position ${seq}: ${Buffer.from(payload, "base64")}`);
}
