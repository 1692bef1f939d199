// The demonstration, and the commands that a chain shares with `flashorder`.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";

const run = (...args) => JSON.parse(execFileSync(process.env.FLASHORDER_EVM, [...args, "--json"]));

test("the bot gains what it gets ahead for, and the evidence verifies", (t) => {
  const out = mkdtempSync(join(tmpdir(), "sandwich-"));
  t.after(() => rmSync(out, { recursive: true }));
  const { runs, chart, explanation } = run("sandwich", "--trades", "2", "--latency", "50ms", "--out", out);
  // How the races go under a fair engine depends on the machine's timing. What follows from them does not.
  assert.ok(runs[0].engine === "none" && runs[0].sandwiched > 0);
  for (const trade of runs.flatMap((it) => it.trades)) {
    const isAhead = trade.bot_seq < trade.trader_seq;
    assert.deepEqual([trade.bot_profit_ether > 0, trade.trader_loss_ether > 0], [isAhead, isAhead]);
  }
  assert.match(readFileSync(chart, "utf8"), /the trader's loss|the trader&apos;s loss/);
  assert.match(explanation, /saw the earlier first/);
  assert.ok(run("verify", join(out, "sandwich.bundle"), "--committee", join(out, "sandwich-committee.toml")).ok);
});

test("the testbed runs the EVM", () => {
  const { application, committed } = run("testbed", "--duration", "1s", "--rate", "100");
  assert.deepEqual([application, committed], ["evm", 100]);
});
