"""Unmodified web3.py, against a committee of the binary that FLASHORDER_EVM names."""

import json
import os
import subprocess
import unittest
from pathlib import Path

from web3 import Web3
from web3.exceptions import ContractLogicError, Web3RPCError
from web3.middleware import SignAndSendRawMiddlewareBuilder

EXCHANGE = "import('./compile.js').then((it) => console.log(JSON.stringify(it.contracts.Exchange)))"


class Web3Test(unittest.TestCase):
    def test_deploys_a_contract_calls_it_and_reads_its_events(self) -> None:
        command = [os.environ["FLASHORDER_EVM"], "up", "--json", "--base-port=0"]
        up = self.enterContext(subprocess.Popen(command, stdout=subprocess.PIPE))
        self.addCleanup(up.terminate)
        chain = json.loads(up.stdout.readline())
        web3 = Web3(Web3.HTTPProvider(chain["rpc"]))
        account = web3.eth.account.from_key(chain["accounts"][0]["private_key"])
        web3.middleware_onion.inject(SignAndSendRawMiddlewareBuilder.build(account), layer=0)
        web3.eth.default_account = account.address

        here = Path(__file__).parent
        compiled = json.loads(subprocess.check_output(["node", "-e", EXCHANGE], cwd=here / "js"))
        sent = web3.eth.contract(**compiled).constructor(2000).transact({"value": 1000})
        address = web3.eth.wait_for_transaction_receipt(sent)["contractAddress"]
        exchange = web3.eth.contract(address, abi=compiled["abi"])
        swaps = exchange.events.Swap.create_filter(from_block="latest")
        exchange.functions.buy(0).transact({"value": 1000})

        self.assertEqual(exchange.functions.balanceOf(account.address).call(), 998)
        for events in swaps.get_new_entries(), exchange.events.Swap.get_logs(from_block=0):
            self.assertEqual([event["args"]["received"] for event in events], [998])
        with self.assertRaisesRegex(ContractLogicError, "send some ether"):
            exchange.functions.buy(0).call()
        with self.assertRaisesRegex(Web3RPCError, "nonce too low"):
            web3.eth.send_transaction({"to": account.address, "nonce": 0})
