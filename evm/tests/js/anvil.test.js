// The same signed transactions, on our chain and on anvil.

import assert from "node:assert/strict";
import { test } from "node:test";
import { encodeDeployData, encodeFunctionData, maxUint256, parseEther, parseGwei } from "viem";
import { anvil, up, wallet } from "./chains.js";
import { deployUniswap } from "./uniswap.js";

// Anvil's base fee moves. With a tip as high as the cap, the price is the cap on both chains.
const price = parseGwei("2");
const kinds = [
  { type: "legacy", gasPrice: price },
  { type: "eip2930", gasPrice: price, accessList: [{ address: `0x${"11".repeat(20)}`, storageKeys: [] }] },
  { type: "eip1559", maxFeePerGas: price, maxPriorityFeePerGas: price },
];

function essence(receipt) {
  const { status, gasUsed, effectiveGasPrice, contractAddress, logsBloom, type, from, to } = receipt;
  const logs = receipt.logs.map(({ address, topics, data, logIndex }) => ({ address, topics, data, logIndex }));
  return { status, gasUsed, effectiveGasPrice, contractAddress, logsBloom, type, from, to, logs };
}

test("Uniswap v2 gives the same balances, gas and logs as on anvil", async (t) => {
  const ours = await up();
  t.after(ours.stop);
  const theirs = await anvil(ours);
  t.after(theirs.stop);
  const both = (ask) => Promise.all([ours, theirs].map((chain) => ask(wallet(chain, 0))));
  const same = async (ask) => {
    const [own, other] = await both(ask);
    assert.deepEqual(own, other);
    return own;
  };

  const statuses = [];
  const send = async ({ address, value, ...input }, sender = 0) => {
    const client = wallet(ours, sender);
    const data = input.bytecode ? encodeDeployData(input) : input.abi && encodeFunctionData(input);
    const nonce = await client.getTransactionCount(client.account);
    const fields = { to: address, value, data, nonce, gas: 6_000_000n, ...kinds[statuses.length % 3] };
    const serializedTransaction = await client.signTransaction(fields);
    const receipt = await same(async (chain) => {
      const hash = await chain.sendRawTransaction({ serializedTransaction });
      const receipt = await chain.waitForTransactionReceipt({ hash });
      const { transactionsRoot, receiptsRoot } = await chain.getBlock({ blockNumber: receipt.blockNumber });
      return { ...essence(receipt), transactionsRoot, receiptsRoot };
    });
    statuses.push(receipt.status);
    return receipt;
  };

  const addresses = ours.accounts.slice(0, 4).map((it) => it.address);
  const { token, weth, factory, router } = await deployUniswap(addresses[0], send);
  const path = [weth.address, token.address];
  const held = (owner) => same((chain) => chain.readContract({ ...token, functionName: "balanceOf", args: [owner] }));
  for (let round = 1; round <= 9; round++) {
    const [sender, value] = [1 + (round % 3), parseEther(`${round}`) / 7n];
    const to = addresses[sender];
    const least = round % 4 === 0 ? maxUint256 : 0n;
    await send({ ...router, functionName: "swapExactETHForTokens", args: [least, path, to, maxUint256], value }, sender);
    const half = (await held(to)) / 2n;
    await send({ ...token, functionName: "approve", args: [router.address, half] }, sender);
    const back = [half, 0n, path.toReversed(), to, maxUint256];
    await send({ ...router, functionName: "swapExactTokensForETH", args: back }, sender);
    await send({ address: addresses[0], value }, sender);
  }
  assert.deepEqual([statuses.length, statuses.filter((it) => it === "reverted").length], [42, 2]);

  const pair = await same((chain) => chain.readContract({ ...factory, functionName: "getPair", args: path }));
  for (const address of [...addresses, pair, weth.address, router.address]) {
    await same((chain) => chain.getBalance({ address }));
    await same((chain) => chain.getCode({ address }));
    await held(address);
  }
  const logs = await same(async (chain) => (await chain.getLogs({ address: pair, fromBlock: 0n })).map((it) => it.data));
  assert.equal(logs.length, 4 + 2 * 16);
});
