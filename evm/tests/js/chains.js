// Starts chains on loopback: ours, from the binary that FLASHORDER_EVM names, and anvil.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { createWalletClient, defineChain, http, publicActions } from "viem";
import { privateKeyToAccount } from "viem/accounts";

/** The path of one of Foundry's programs. */
export function foundry(tool) {
  const platform = `${process.platform}-${process.arch.replace("x64", "amd64")}`;
  return fileURLToPath(new URL(`node_modules/@foundry-rs/${tool}-${platform}/bin/${tool}`, import.meta.url));
}

/** Runs a program until `stop`, and gives the first line of its output that matches. */
async function launch(program, args, pattern) {
  const child = spawn(program, args, { stdio: ["ignore", "pipe", "inherit"] });
  const exited = once(child, "exit");
  const stop = () => child.kill() && exited;
  process.once("exit", stop);
  for await (const line of createInterface(child.stdout)) {
    if (pattern.test(line)) {
      setImmediate(() => child.stdout.resume());
      return { line, stop };
    }
  }
  throw new Error(`${program} ended before it was ready`);
}

export async function up(...flags) {
  const { line, stop } = await launch(process.env.FLASHORDER_EVM, ["up", "--json", "--base-port=0", ...flags], /./);
  return { ...JSON.parse(line), stop };
}

/** Anvil, with the id, rules and funded accounts of `ours`. */
export async function anvil(ours, ...flags) {
  const args = `--host 127.0.0.1 --port 0 --chain-id ${ours.chain_id} --hardfork osaka --gas-limit 200000000`;
  const { line, stop } = await launch(foundry("anvil"), [...args.split(" "), ...flags], /^Listening on/);
  const theirs = { ...ours, rpc: `http://${line.split(" ").at(-1)}`, stop };
  for (const { address } of ours.accounts) {
    await wallet(theirs, 0).request({ method: "anvil_setBalance", params: [address, "0x21e19e0c9bab2400000"] });
  }
  return theirs;
}

/** A viem client for one of a chain's funded accounts. */
export function wallet({ rpc, chain_id, accounts }, number, transport = http(rpc)) {
  const chain = defineChain({
    id: chain_id,
    name: "local",
    nativeCurrency: { name: "Ether", symbol: "ETH", decimals: 18 },
    rpcUrls: { default: { http: [rpc] } },
  });
  const account = privateKeyToAccount(accounts[number].private_key);
  return createWalletClient({ account, chain, transport, pollingInterval: 20 }).extend(publicActions);
}

/** Posts JSON-RPC, and gives the answer as it is. */
export async function post({ rpc }, body) {
  const headers = { "content-type": "application/json" };
  return (await fetch(rpc, { method: "POST", headers, body: JSON.stringify(body) })).json();
}

export const call = (method, params, id = 1) => ({ jsonrpc: "2.0", id, method, params });
