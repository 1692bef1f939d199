// Unmodified viem, ethers and cast, against a running committee.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { connect } from "node:net";
import { after, test } from "node:test";
import { promisify } from "node:util";
import * as ethers from "ethers";
import * as viem from "viem";
import { call, foundry, post, up, wallet } from "./chains.js";
import { contracts, path } from "./compile.js";

const chain = await up();
after(chain.stop);
const { abi, bytecode } = contracts.Exchange;
const [ether, socket] = [viem.parseEther, chain.rpc.replace("http", "ws")];
const payee = chain.accounts[9].address;

test("the contracts' code is that of their source", () => {
  for (const [name, { bytecode }] of Object.entries(contracts)) {
    assert.equal(readFileSync(path(`${name}.hex`), "utf8").trim(), bytecode, "run node compile.js");
  }
});

test("viem deploys a contract, calls it and reads its events", async () => {
  const client = wallet(chain, 0);
  const deployed = await client.deployContract({ abi, bytecode, args: [ether("2000")], value: ether("1") });
  const { contractAddress: address, blockNumber } = await client.waitForTransactionReceipt({ hash: deployed });
  const filter = await client.createContractEventFilter({ abi, address, eventName: "Swap" });
  const buy = { abi, address, functionName: "buy", args: [0n], value: ether("0.1") };
  const { result, request } = await client.simulateContract(buy);
  const hash = await client.writeContract(request);

  const [event] = await client.getContractEvents({ abi, address, fromBlock: 0n });
  assert.deepEqual([event.args.received, event.transactionHash], [result, hash]);
  assert.deepEqual(await client.getFilterChanges({ filter }), [event]);
  assert.deepEqual(await client.getFilterChanges({ filter }), []);
  assert.equal(await client.uninstallFilter({ filter }), true);
  const balance = { abi, address, functionName: "balanceOf", args: [client.account.address] };
  assert.deepEqual([await client.readContract(balance), await client.readContract({ ...balance, blockNumber })], [result, 0n]);
  const block = await client.getBlock({ blockHash: event.blockHash, includeTransactions: true });
  assert.deepEqual(block.transactions, [await client.getTransaction({ hash })]);
  const history = await client.getFeeHistory({ blockCount: 2, rewardPercentiles: [50] });
  assert.deepEqual(history.baseFeePerGas, Array(3).fill(await client.getGasPrice()));

  await assert.rejects(client.simulateContract({ ...buy, args: [viem.maxUint256] }), (it) => it.cause.data.errorName === "Slippage");
  await assert.rejects(client.writeContract({ ...buy, value: 0n }), /send some ether/);
});

test("viem recognises each refusal", async () => {
  const client = wallet(chain, 1);
  const payment = { to: payee, value: 1n, gas: 21_000n };
  await client.sendTransaction(payment);
  for (const [change, known] of [
    [{ nonce: 0 }, viem.NonceTooLowError],
    [{ gas: 20_000n }, viem.IntrinsicGasTooLowError],
    [{ value: ether("10000") }, viem.InsufficientFundsError],
    [{ maxFeePerGas: 1n }, viem.FeeCapTooLowError],
  ]) {
    await assert.rejects(client.sendTransaction({ ...payment, ...change }), (it) => it.cause instanceof known);
  }
  const fields = { ...payment, nonce: 1, chainId: chain.chain_id, maxFeePerGas: viem.parseGwei("1") };
  for (const [serializedTransaction, known] of [
    [await client.account.signTransaction({ ...fields, chainId: 1 }), /invalid chain id/],
    [viem.serializeTransaction(fields, { r: "0x05", s: "0x01", yParity: 0 }), /invalid sender/],
  ]) {
    await assert.rejects(client.sendRawTransaction({ serializedTransaction }), known);
  }
});

test("100 transactions that one account sends at once all run, in any order and in a batch", async () => {
  const client = wallet(chain, 2);
  const fields = { to: payee, value: 1n, gas: 21_000n, maxFeePerGas: viem.parseGwei("1") };
  const signed = await Promise.all(Array.from({ length: 200 }, (_, nonce) => client.signTransaction({ ...fields, nonce })));
  const send = (serializedTransaction) => client.sendRawTransaction({ serializedTransaction });
  const hashes = await Promise.all(signed.slice(0, 100).toReversed().map(send));
  const answers = await post(chain, signed.slice(100).map((it, id) => call("eth_sendRawTransaction", [it], id)));
  assert.deepEqual(answers.map((it) => it.result), signed.slice(100).map((it) => viem.keccak256(it)));
  for (const hash of [hashes[0], answers[99].result]) {
    assert.equal((await client.getTransactionReceipt({ hash })).status, "success");
  }
  assert.equal(await client.getTransactionCount(client.account), 200);
});

test("ethers deploys a contract, calls it and is told of its events over a WebSocket", async (t) => {
  const provider = new ethers.JsonRpcProvider(chain.rpc, undefined, { cacheTimeout: -1 });
  const live = new ethers.WebSocketProvider(socket);
  t.after(() => Promise.all([provider.destroy(), live.destroy()]));
  const signer = new ethers.Wallet(chain.accounts[3].private_key, provider);
  const exchange = await new ethers.ContractFactory(abi, bytecode, signer).deploy(ether("2000"), { value: ether("1") });
  await exchange.waitForDeployment();

  const told = new Promise((resolve) => exchange.connect(live).on("Swap", resolve));
  const block = new Promise((resolve) => live.on("block", resolve));
  // A subscription begins some time after it is asked for, so trade until both have.
  let heard;
  Promise.all([told, block]).then((it) => (heard = it));
  let trades = 0;
  for (; !heard && trades < 100; trades++) await (await exchange.buy(0, { value: 1000n })).wait();
  assert.equal(heard[0], signer.address);
  assert.equal((await exchange.queryFilter("Swap")).length, trades);

  await assert.rejects(exchange.buy.staticCall(ethers.MaxUint256, { value: 1n }), (it) => it.revert.name === "Slippage");
  await assert.rejects(signer.sendTransaction({ to: payee, nonce: 0 }), { code: "NONCE_EXPIRED" });
  await assert.rejects(signer.sendTransaction({ to: payee, value: ether("10000") }), { code: "INSUFFICIENT_FUNDS" });
});

test("a subscription gives every block once, in order", async (t) => {
  const client = wallet(chain, 4, viem.webSocket(socket, { reconnect: false }));
  t.after(async () => (await client.transport.getRpcClient()).close());
  const [heads, first] = [[], await client.getBlock()];
  let done;
  const all = new Promise((resolve) => (done = resolve));
  await client.transport.subscribe({ params: ["newHeads"], onData: (it) => heads.push(it.result) === 5 && done() });
  for (let count = 0; count < 5; count++) await client.sendTransaction({ to: payee });
  await all;
  assert.deepEqual(heads.map((it) => it.parentHash), [first, ...heads.slice(0, 4)].map((it) => it.hash));
});

test("cast deploys a contract, calls it and reads its events", async () => {
  const env = { ...process.env, ETH_RPC_URL: chain.rpc, NO_PROXY: "127.0.0.1" };
  const cast = async (...args) => (await promisify(execFile)(foundry("cast"), args, { env })).stdout.trim();
  const { address: owner, private_key } = chain.accounts[5];
  const send = async (...args) => JSON.parse(await cast("send", "--json", "--private-key", private_key, ...args));
  const { contractAddress } = await send("--value", "1ether", "--create", bytecode, "constructor(uint256)", "2000");
  assert.equal((await send("--legacy", "--value", "1ether", contractAddress, "buy(uint256)", "0")).status, "0x1");
  assert.equal(await cast("call", contractAddress, "balanceOf(address)(uint256)", owner), "998");
  const event = "Swap(address indexed, bool, uint256, uint256)";
  assert.equal(JSON.parse(await cast("logs", "--json", "--address", contractAddress, event, owner)).length, 1);
  await assert.rejects(send(contractAddress, "buy(uint256)", "0"), /send some ether/);
});

test("an address that holds every connection as a WebSocket loses one to a newcomer", async (t) => {
  const { port } = new URL(chain.rpc);
  const key = "AAAAAAAAAAAAAAAAAAAAAA==";
  const upgrade = `GET / HTTP/1.1\r\nhost: x\r\nconnection: upgrade\r\nupgrade: websocket\r\nsec-websocket-version: 13\r\nsec-websocket-key: ${key}\r\n\r\n`;
  const sockets = [];
  t.after(() => sockets.forEach((it) => it.destroy()));
  const open = async (localAddress) => {
    const socket = connect({ host: "127.0.0.1", port, localAddress }).on("error", () => {});
    sockets.push(socket);
    socket.write(upgrade);
    return String((await once(socket, "data"))[0]).slice(9, 12);
  };
  while ((await open("127.0.0.2")) === "101") assert.ok(sockets.length <= 512);
  const displaced = once(sockets.at(-2), "close");
  assert.equal(await open("127.0.0.3"), "101");
  await displaced;
});

test("bad calls get JSON-RPC's errors, and a foreign page gets no socket", async () => {
  const answers = await post(chain, [call("eth_mine", []), call("eth_getBalance", ["0x1"]), 7, call("eth_chainId")]);
  assert.deepEqual(answers.map((it) => it.error?.code ?? it.result), [-32601, -32602, -32600, "0x539"]);
  assert.equal((await post(chain, Array(1001).fill(call("eth_chainId")))).error.code, -32010);
  const headers = ["Origin: https://other.example", "Connection: Upgrade", "Upgrade: websocket"].flatMap((it) => ["-H", it]);
  const { stdout } = await promisify(execFile)("curl", ["-s", "--noproxy", "*", ...headers, chain.rpc]);
  assert.match(stdout, /origin are not allowed/);
});
