// Loads a gateway with SmallBank payments over kept-alive connections, and prints one line of JSON.
// Usage: node gateway.mjs URL CONNECTIONS BATCH wait|nowait SECONDS
// A batch of 1 uses the route for single transactions. Only what the log gains is counted.

import { connect } from "node:net";
import { setTimeout } from "node:timers/promises";

const [url, connections, batch, manner, seconds] = process.argv.slice(2);
const path = `/v1/transactions${batch === "1" ? "" : "/batch"}?wait=${manner === "wait"}`;
const payment = Buffer.alloc(22);
/** @type {number[]} */
const latencies = [];
let [nonce, busy] = [Date.now() * 1000, 0];

/** @returns {string} */
function item() {
  payment.writeUInt16BE(0x0105);
  payment.writeDoubleBE(nonce++, 2);
  [10, 14].forEach((at) => payment.writeUInt32BE(Math.floor(Math.random() * 100_000), at));
  payment.writeUInt32BE(1, 18);
  return `{"payload":"${payment.toString("base64")}"}`;
}

/**
 * Sends one request after another until `end`. Node's own HTTP client would take more time than the gateway.
 * @param {number} end
 * @returns {Promise<void>}
 */
function converse(end) {
  const socket = connect({ host: "127.0.0.1", port: Number(new URL(url).port), noDelay: true });
  let [sent, left, status] = [0, 0, ""];
  const send = () => {
    if ((sent = performance.now()) > end) return socket.end();
    const body = batch === "1" ? item() : `{"transactions":[${Array.from({ length: Number(batch) }, item)}]}`;
    return socket.write(`POST ${path} HTTP/1.1\r\nhost: x\r\ncontent-length: ${body.length}\r\n\r\n${body}`);
  };
  socket.on("data", (bytes) => {
    if (left === 0) {
      const head = bytes.toString("latin1", 0, bytes.indexOf("\r\n\r\n") + 4);
      [status, left] = [head.slice(9, 12), head.length + Number(/content-length: (\d+)/.exec(head)?.[1])];
    }
    if ((left -= bytes.length) > 0) return;
    if (status === "429") return void setTimeout(20, busy++).then(send);
    if (status[0] !== "2") throw new Error(`the gateway answered ${status}`);
    latencies.push(performance.now() - sent);
    send();
  });
  send();
  return new Promise((resolve, reject) => socket.on("close", () => resolve()).on("error", reject));
}

/** @returns {Promise<{entries: number, in_flight: number}>} */
const status = async () => JSON.parse(await (await fetch(`${url}/v1/status`)).text());
const [before, start] = [await status(), performance.now()];
await Promise.all(Array.from({ length: Number(connections) }, () => converse(start + 1000 * Number(seconds))));
let after;
while ((after = await status()).in_flight > 0) await setTimeout(10);
const [committed, taken] = [after.entries - before.entries, latencies.length * Number(batch)];
const throughput_tps = Math.round((1000 * committed) / (performance.now() - start));
const p50_ms = Math.round(latencies.sort((a, b) => a - b)[latencies.length >> 1]);
console.log(JSON.stringify({ throughput_tps, p50_ms, committed, taken, busy }));
