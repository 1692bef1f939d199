//! The binary, from a genesis file to a chain that survives being killed. `js` has the tests with
//! Ethereum's own tools.

use std::io::{BufRead, BufReader};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

/// The signed transaction in the text of EIP-155: one ether to the address of 35s, on chain 1, with nonce 9.
const PAYMENT: &str = "0xf86c098504a817c800825208943535353535353535353535353535353535353535880de0b6b3a76400008025a028ef61340bd939bc2195fe537567866003e1a15d3c71ff63e1590620aa636276a067cbe9d8997f761aecb703304b3800ccf555c9f3dc64214b297fb1966a3b6d83";
const PAYER: &str = "0x9d8a62f656a8d1615c1294fd71e9cfb3e4855a4f";

/// `up`, which is killed when this is dropped.
struct Up(Child, Value);

impl Up {
    fn start(directory: &Path) -> Self {
        let flags = [
            "up",
            "--json",
            "--base-port=0",
            "--dir",
            "chain",
            "--app-option-file",
            "genesis=genesis.json",
        ];
        let mut command = Command::new(env!("CARGO_BIN_EXE_flashorder-evm"));
        let mut child =
            command.args(flags).current_dir(directory).stdout(Stdio::piped()).spawn().unwrap();
        let line = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        Self(child, serde_json::from_str(&line).unwrap())
    }

    fn call(&self, method: &str, params: Value) -> Value {
        let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
        let request = agent.post(self.1["rpc"].as_str().unwrap()).content_type("application/json");
        let body = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        serde_json::from_reader(request.send(body.to_string()).unwrap().into_body().into_reader())
            .unwrap()
    }
}

impl Drop for Up {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
        let give_up = Instant::now() + Duration::from_secs(30);
        for node in self.1["nodes"].as_array().into_iter().flatten() {
            while TcpStream::connect(&node["http"].as_str().unwrap()[7..]).is_ok()
                && Instant::now() < give_up
            {
                std::thread::sleep(Duration::from_millis(10));
            }
        }
    }
}

#[test]
fn a_chain_starts_from_a_genesis_file_and_resumes_after_a_kill() {
    let directory = tempfile::tempdir().unwrap();
    let genesis = json!({ "config": { "chainId": 1 }, "alloc": { PAYER: { "balance": "2000000000000000000", "nonce": 9 } } });
    let saved_on_windows = format!("\u{feff}{genesis:#}\n").replace('\n', "\r\n");
    std::fs::write(directory.path().join("genesis.json"), saved_on_windows).unwrap();

    let up = Up::start(directory.path());
    assert_eq!((&up.1["chain_id"], &up.1["accounts"]), (&json!(1), &json!([])), "{}", up.1);
    let hash = up.call("eth_sendRawTransaction", json!([PAYMENT]))["result"].take();
    let receipt = up.call("eth_getTransactionReceipt", json!([hash]));
    assert_eq!(
        (&receipt["result"]["from"], &receipt["result"]["status"]),
        (&json!(PAYER), &json!("0x1"))
    );
    drop(up);

    let up = Up::start(directory.path());
    let again = up.call("eth_sendRawTransaction", json!([PAYMENT]));
    assert_eq!(again["error"]["message"], "nonce too low: next nonce 10, tx nonce 9");
    assert_eq!(up.call("eth_getTransactionReceipt", json!([hash])), receipt);
}
