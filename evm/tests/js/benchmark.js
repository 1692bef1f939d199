// Transfers and Uniswap v2 swaps over JSON-RPC, on a committee of five and on anvil.
// Usage: FLASHORDER_EVM=target/release/flashorder-evm node benchmark.js [ROUNDS]

import assert from "node:assert/strict";
import { setTimeout } from "node:timers/promises";
import { encodeFunctionData, maxUint256, parseGwei } from "viem";
import { anvil, call, post, up, wallet } from "./chains.js";
import { deployUniswap } from "./uniswap.js";

const [SENDERS, BATCH, EACH] = [8, 100, 500];
const signed = new Map();

/** Each sender's transactions of one kind, as batches. They are the same on every chain. */
async function sign(chain, kind, { token, weth, router }) {
  const senders = Array.from({ length: SENDERS }, async (_, sender) => {
    const { account } = wallet(chain, 1 + sender);
    const args = [0n, [weth.address, token.address], account.address, maxUint256];
    const data = encodeFunctionData({ ...router, functionName: "swapExactETHForTokens", args });
    const fields = kind === "swaps" ? { to: router.address, data, gas: 200_000n } : { to: chain.accounts[9].address, gas: 21_000n };
    const common = { chainId: chain.chain_id, value: 10n ** 9n, maxFeePerGas: parseGwei("100") };
    const calls = [];
    for (let id = 0; id < EACH; id++) {
      const nonce = id + (kind === "swaps" ? EACH : 0);
      calls.push(call("eth_sendRawTransaction", [await account.signTransaction({ ...common, ...fields, nonce })], id));
    }
    return Array.from({ length: EACH / BATCH }, (_, place) => calls.slice(place * BATCH, (place + 1) * BATCH));
  });
  return Promise.all(senders);
}

/** Transactions a second of each kind. A sender waits for a batch's last receipt, since anvil slows down with a backlog. */
async function measure(chain) {
  const client = wallet(chain, 0);
  const send = async (input) => {
    const hash = await (input.bytecode ? client.deployContract(input) : client.writeContract(input));
    return client.waitForTransactionReceipt({ hash });
  };
  const [uniswap, rates] = [await deployUniswap(client.account.address, send), {}];
  for (const kind of ["transfers", "swaps"]) {
    if (!signed.has(kind)) signed.set(kind, await sign(chain, kind, uniswap));
    const run = async (batches) => {
      for (const batch of batches) {
        const answers = await post(chain, batch);
        assert.equal(answers.find((it) => it.error), undefined);
        const last = call("eth_getTransactionReceipt", [answers.find((it) => it.id === batch.at(-1).id).result]);
        let receipt;
        while (!(receipt = (await post(chain, last)).result)) await setTimeout(10);
        assert.equal(receipt.status, "0x1");
      }
    };
    const start = performance.now();
    await Promise.all(signed.get(kind).map(run));
    rates[kind] = Math.round((1000 * SENDERS * EACH) / (performance.now() - start));
  }
  await chain.stop();
  return rates;
}

const rounds = [];
for (let round = 0; round < Number(process.argv[2] ?? 3); round++) {
  const ours = await up();
  rounds.push({
    "flashorder-evm": await measure(ours),
    anvil: await measure(await anvil(ours)),
    "anvil --block-time 0.1": await measure(await anvil(ours, "--block-time", "0.1")),
  });
  console.error(rounds.at(-1));
}
const median = (of) => rounds.map(of).sort((a, b) => a - b)[rounds.length >> 1];
for (const name of Object.keys(rounds[0])) {
  const cell = (kind) => `${median((it) => it[name][kind])} | ${median((it) => it["flashorder-evm"][kind] / it[name][kind]).toFixed(2)}×`;
  console.log(`| ${name} | ${cell("transfers")} | ${cell("swaps")} |`);
}
