// Compiles the contracts. Run as a script, it writes their code beside their source.

import { readFileSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import solc from "solc";

export const path = (name) => new URL(`../../contracts/${name}`, import.meta.url);

const input = {
  language: "Solidity",
  sources: { "Exchange.sol": { content: readFileSync(path("Exchange.sol"), "utf8") } },
  settings: {
    optimizer: { enabled: true },
    metadata: { appendCBOR: false },
    outputSelection: { "*": { "*": ["abi", "evm.bytecode.object"] } },
  },
};
const output = JSON.parse(solc.compile(JSON.stringify(input)));
if (output.errors) throw new Error(output.errors.map((it) => it.formattedMessage).join("\n"));

export const contracts = Object.fromEntries(
  Object.entries(output.contracts["Exchange.sol"]).map(([name, { abi, evm }]) => [
    name,
    { abi, bytecode: `0x${evm.bytecode.object}` },
  ]),
);

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  for (const [name, { bytecode }] of Object.entries(contracts)) {
    writeFileSync(path(`${name}.hex`), `${bytecode}\n`);
  }
}
