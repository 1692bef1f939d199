//! The application, driven block by block.

use std::future::ready;

use alloy_consensus::TxEip1559;
use alloy_primitives::{Address, B256, TxKind, U64, U256, keccak256};
use alloy_sol_types::SolCall;
use flashorder::execution::{Block, BlockApplication, Output, Setup, conformance};
use flashorder::types::{Component, Height, Outcome, Timestamp, Transaction};
use futures_util::FutureExt;
use serde_json::{Value, json};

use crate::accounts::TestKey;
use crate::application::{Evm, REFUSED, REVERTED, WAITING};
use crate::demo::contracts::{TRADER, buyCall, deployments, ether, exchange, signed};
use crate::genesis::Genesis;
use crate::query::wire::{Answered, Call, RpcError};
use crate::records::PAST_STATES;
use crate::waiting::{LIFETIME, MAX_GAP, MAX_WAITING};

const PAYEE: Address = Address::repeat_byte(7);
const SENT: Outcome = Outcome::Applied(21_000);

fn component(options: &[(&str, &str)]) -> Component {
    let mut component = Component::named(crate::NAME);
    component
        .options
        .extend(options.iter().map(|(name, value)| (name.to_string(), value.to_string())));
    component
}

struct Chain {
    evm: Evm,
    seconds: u32,
}

impl Chain {
    fn new(options: &[(&str, &str)]) -> Self {
        Self {
            evm: Evm::start(Setup::new(&component(options), None)).unwrap(),
            seconds: 1_800_000_000,
        }
    }

    fn execute(&mut self, payloads: &[Vec<u8>]) -> Vec<Output> {
        let transactions: Vec<_> = payloads.iter().map(|it| Transaction::copied(it, 0)).collect();
        self.evm
            .execute(&Block::new(
                Height(1),
                Timestamp::from_seconds(self.seconds),
                0,
                &transactions,
            ))
            .unwrap()
    }

    fn outcomes(&mut self, payloads: &[Vec<u8>]) -> Vec<Outcome> {
        self.execute(payloads).iter().map(Output::outcome).collect()
    }

    fn ask(&mut self, method: &str, params: Value) -> Answered {
        let (view, params) = (self.evm.view().unwrap(), params.as_array().unwrap().clone());
        let query = |query: Vec<u8>| {
            let result = view.query(&query).unwrap();
            assert!(result.len() <= 768 << 10);
            ready(Ok::<_, RpcError>(result))
        };
        Call { now: self.seconds.into(), ..Call::new(method, params) }
            .make(query)
            .now_or_never()
            .unwrap()
    }

    fn number(&mut self, method: &str, params: Value) -> u64 {
        serde_json::from_value::<U64>(self.ask(method, params).unwrap()).unwrap().to()
    }
}

/// A payment of one wei, as `alter` leaves it.
fn altered(account: u64, nonce: u64, alter: impl FnOnce(&mut TxEip1559)) -> Vec<u8> {
    let (to, value) = (PAYEE.into(), U256::ONE);
    let mut payment = TxEip1559 {
        chain_id: 1_337,
        nonce,
        gas_limit: 21_000,
        max_fee_per_gas: 1_000_000_000,
        to,
        value,
        ..Default::default()
    };
    alter(&mut payment);
    TestKey::number(account).sign(payment)
}

fn payment(nonce: u64) -> Vec<u8> {
    altered(3, nonce, |_| {})
}

fn purchase(nonce: u64, least: U256) -> Vec<u8> {
    signed(TRADER, nonce, exchange().into(), ether(1), buyCall { least }.abi_encode())
}

#[test]
fn the_application_conforms() {
    let mut payloads = Vec::from(deployments());
    payloads.extend([
        payment(1),
        purchase(0, U256::ZERO),
        b"junk".into(),
        purchase(1, U256::MAX),
        payment(0),
        payment(0),
        payment(9),
    ]);
    let queries: [&[u8]; 3] = [
        br#"{"method": "eth_getLogs", "params": [{"fromBlock": "0x0"}]}"#,
        br#"{"method": "eth_getBlockByNumber", "params": ["latest", true]}"#,
        b"junk",
    ];
    assert_eq!(
        conformance::check(&crate::plugins().applications, &component(&[]), &payloads, &queries),
        Ok(())
    );
}

/// Replicas of different releases must agree, so a change to this needs a new `FORMAT`.
#[test]
fn a_known_chain_has_a_known_hash() {
    let mut chain = Chain::new(&[]);
    assert_eq!(chain.outcomes(&[payment(0), payment(2)]), [SENT, WAITING]);
    assert_eq!(
        chain.ask("eth_getBlockByNumber", json!(["0x1", false])).unwrap()["hash"],
        "0x7f40e7f46f121492e3f7dd9149ea323cda6742ead69f1d0bb1a52938a6b97f59"
    );
}

#[test]
fn transactions_that_come_backwards_all_run_when_the_gap_closes() {
    let mut chain = Chain::new(&[]);
    let later: Vec<_> = (1..100).rev().map(payment).collect();
    assert_eq!(chain.outcomes(&later), [WAITING; 99]);
    assert_eq!(chain.number("eth_blockNumber", json!([])), 0);
    let shown = chain.ask("eth_getTransactionByHash", json!([keccak256(&later[0])])).unwrap();
    assert_eq!((&shown["nonce"], &shown["blockNumber"]), (&json!("0x63"), &Value::Null));
    assert_eq!(chain.outcomes(&[payment(0)]), [SENT]);
    assert_eq!(chain.number("eth_getBalance", json!([PAYEE])), 100);
    assert_eq!(chain.number("eth_getBlockTransactionCountByNumber", json!(["latest"])), 100);
}

#[test]
fn a_waiting_transaction_is_dropped_when_it_is_too_old_or_the_oldest_of_too_many() {
    let mut chain = Chain::new(&[("base_fee", "0")]);
    chain.execute(&[payment(1)]);
    chain.seconds += LIFETIME as u32;
    chain.execute(&[payment(0), payment(3), payment(2)]);
    assert_eq!(chain.number("eth_getBalance", json!([PAYEE])), 1);

    let free = |account| altered(account, 1, |it| (it.value, it.max_fee_per_gas) = (U256::ZERO, 0));
    let crowd: Vec<_> = (100..99 + MAX_WAITING).map(free).collect();
    assert!(chain.outcomes(&crowd).iter().all(|it| *it == WAITING));
    chain.execute(&[payment(1)]);
    assert_eq!(chain.number("eth_getBalance", json!([PAYEE])), 3);
}

#[test]
fn a_refused_transaction_says_why_and_changes_nothing() {
    let mut chain = Chain::new(&[]);
    chain.execute(&[payment(0), payment(5)]);
    let mut unsigned = payment(1);
    let end = unsigned.len();
    unsigned[end - 32..].fill(0xff);
    let before = chain.evm.digest();
    for (payload, reason) in [
        (Vec::new(), "failed to decode"),
        (vec![3, 0xc0], "type not supported"),
        ([payment(1), vec![0]].concat(), "failed to decode"),
        (unsigned, "invalid sender"),
        (altered(3, 1, |it| it.chain_id = 1), "invalid chain id"),
        (altered(3, 1, |it| it.gas_limit = 20_999), "intrinsic gas too low"),
        (altered(3, 2, |it| it.gas_limit = 20_999), "intrinsic gas too low"),
        (altered(3, 1, |it| it.gas_limit = 30_000_001), "exceeds block gas limit"),
        (altered(3, 1, |it| it.max_fee_per_gas = 1), "less than block base fee"),
        (altered(3, 1, |it| it.max_priority_fee_per_gas = u128::MAX), "higher than max fee"),
        (altered(3, 1, |it| it.value = ether(10_000)), "insufficient funds"),
        (altered(99, 7, |_| {}), "insufficient funds"),
        (payment(0), "nonce too low"),
        (payment(MAX_GAP + 2), "nonce too high"),
        (payment(5), "already known"),
        (altered(3, 5, |it| it.value = U256::ZERO), "underpriced"),
    ] {
        let output = chain.execute(&[payload]).remove(0);
        let said = String::from_utf8_lossy(output.bytes());
        assert!(output.outcome() == REFUSED && said.contains(reason), "{reason}: {said}");
        assert_eq!(chain.evm.digest(), before, "{reason}");
    }
    assert_eq!(chain.outcomes(&[altered(3, 5, |it| it.max_fee_per_gas *= 2)]), [WAITING]);
}

#[test]
fn a_commit_that_needs_more_than_a_blocks_gas_makes_several_and_old_ones_are_pruned() {
    let mut chain = Chain::new(&[("gas_limit", "21000"), ("history_bytes", "1")]);
    let payments: Vec<_> = (0..PAST_STATES + 5).map(payment).collect();
    assert!(chain.outcomes(&payments).iter().all(|it| *it == SENT));
    assert_eq!(chain.number("eth_blockNumber", json!([])), PAST_STATES + 5);
    assert_eq!(chain.number("eth_getBalance", json!([PAYEE, "0x5"])), 5);
    assert_eq!(chain.ask("eth_getBalance", json!([PAYEE, "0x4"])).unwrap_err().code, 4_444);
    let mut has_receipt = |place: usize| {
        !chain
            .ask("eth_getTransactionReceipt", json!([keccak256(&payments[place])]))
            .unwrap()
            .is_null()
    };
    assert_eq!([3, 4].map(&mut has_receipt), [false, true]);
}

#[test]
fn a_long_answer_comes_in_parts_and_a_long_search_says_where_to_stop() {
    // It logs nothing 10,001 times: PUSH2 n, JUMPDEST, PUSH0, PUSH0, LOG0, n -= 1, JUMPI.
    let alloc = json!({ "alloc": {
        PAYEE.to_string(): { "code": "0x6127115b5f5fa06001900380600357" },
        TestKey::number(3).address().to_string(): { "balance": "1000000000000000000" },
    }});
    let mut chain = Chain::new(&[("genesis", &alloc.to_string())]);
    for nonce in 0..2 {
        chain.execute(&[altered(3, nonce, |it| it.gas_limit = 5_000_000)]);
    }
    let logs = chain.ask("eth_getLogs", json!([{}])).unwrap();
    assert_eq!(logs[10_000]["logIndex"], "0x2710");
    let refused = chain.ask("eth_getLogs", json!([{ "fromBlock": "earliest" }])).unwrap_err();
    assert!(refused.code == -32_005 && refused.message.ends_with("[0x0, 0x1]"), "{refused}");
}

#[test]
fn an_estimate_is_enough_and_a_call_that_never_ends_is_stopped() {
    let mut chain = Chain::new(&[]);
    chain.execute(&deployments());
    let input = alloy_primitives::Bytes::from(buyCall { least: U256::ZERO }.abi_encode());
    let from = TestKey::number(3).address();
    let gas = chain.number(
        "eth_estimateGas",
        json!([{ "from": from, "to": exchange(), "value": "0x1", "data": input }]),
    );
    let buy = |nonce, gas| {
        altered(3, nonce, |it| {
            (it.to, it.input, it.gas_limit) = (TxKind::Call(exchange()), input.clone(), gas)
        })
    };
    assert_eq!(
        chain.outcomes(&[buy(0, gas - gas / 32), buy(1, gas)]),
        [REVERTED, Outcome::Applied(gas as i64)]
    );
    assert_eq!(chain.number("eth_estimateGas", json!([{ "to": PAYEE }])), 21_000);
    // CALLDATACOPY of 2^31 bytes.
    let endless =
        chain.ask("eth_call", json!([{ "data": "0x63800000005f5f37", "gas": "0xffffffffffff" }]));
    assert_eq!(
        endless.unwrap_err().message,
        "out of gas: gas required exceeds allowance (30000000)"
    );
}

#[test]
fn no_parameters_make_a_method_panic() {
    let mut chain = Chain::new(&[]);
    chain.execute(&deployments());
    let most = json!(format!("{:#x}", u64::MAX));
    let odd = [
        Value::Null,
        json!(-1),
        json!(u64::MAX),
        most.clone(),
        json!("0x0"),
        json!("latest"),
        json!(PAYEE),
        json!(B256::ZERO),
        json!("Headers"),
        json!({ "block": u64::MAX, "log": u64::MAX }),
        json!({ "fromBlock": most, "toBlock": most }),
        json!({ "gas": "0x0", "gasPrice": format!("{:#x}", u128::MAX), "value": U256::MAX }),
    ];
    for method in crate::query::methods().chain([crate::query::CHANGES]) {
        for (first, second) in
            odd.iter().flat_map(|first| odd.iter().map(move |second| (first, second)))
        {
            let answered = chain.ask(method, json!([first, second]));
            assert!(
                answered.as_ref().err().is_none_or(|it| it.code != -32_603),
                "{method} {first} {second}: {answered:?}"
            );
        }
    }
}

#[test]
fn a_genesis_file_sets_the_state_and_its_mistakes_are_named() {
    let text = r#"{"config": {"chainId": 5, "londonBlock": 0}, "difficulty": "0x1", "gasLimit": 30000000, "alloc": {
        "0707070707070707070707070707070707070707": {"balance": "0x10", "nonce": "2", "code": "0x00", "storage": {"0x01": "0x2a"}}}}"#;
    let mut chain = Chain::new(&[("genesis", text)]);
    assert_eq!(chain.number("eth_getStorageAt", json!([PAYEE, "0x1"])), 42);
    assert_eq!(chain.number("eth_getTransactionCount", json!([PAYEE, "pending"])), 2);
    assert_eq!(chain.ask("eth_getCode", json!([PAYEE])).unwrap(), "0x00");
    assert_eq!(chain.number("eth_getBalance", json!([TestKey::number(0).address()])), 0);
    let twice = format!(r#"{{"alloc": {{"{PAYEE}": {{}}, "{PAYEE:x}": {{}}}}}}"#);
    for (name, value, problem) in [
        ("genesis", "genesis.json", "--app-option-file"),
        ("genesis", r#"{"alloc": {}, "gaslimit": 1}"#, "unknown key \"gaslimit\""),
        ("genesis", "{\n\"alloc\": {\"0x12\": {}}}", "line 2"),
        ("genesis", &twice, "duplicate"),
        ("chain_id", "0", "the chain id must be from 1"),
        ("chain_id", "five", "whole number"),
        ("chainid", "5", "no option"),
    ] {
        let error = Genesis::of(&component(&[(name, value)])).unwrap_err().to_string();
        assert!(error.contains(problem), "{error}");
    }
}

/// A chain with a block for each of `blocks` calls to `code`, which may use all the gas there is.
fn after_calls(code: &str, blocks: u64) -> Chain {
    let alloc = json!({ "alloc": {
        PAYEE.to_string(): { "code": code },
        TestKey::number(3).address().to_string(): { "balance": "1000000000000000000" },
    }});
    let mut chain = Chain::new(&[("genesis", &alloc.to_string())]);
    for nonce in 0..blocks {
        let outcomes = chain.outcomes(&[altered(3, nonce, |it| it.gas_limit = 30_000_000)]);
        assert!(matches!(outcomes[..], [Outcome::Applied(_)]), "{outcomes:?}");
    }
    chain
}

#[test]
fn a_filter_gives_every_log_once_however_large_the_blocks_are() {
    // The first logs 100,000 bytes 30 times, which is 6 MB of JSON. The second logs nothing 60,000 times.
    for (code, blocks, each) in [
        ("0x61001e5b620186a05fa06001900380600357", 3, 30),
        ("0x61ea605b5f5fa06001900380600357", 1, 60_000),
    ] {
        let (mut chain, mut next, mut indices) =
            (after_calls(code, blocks), json!({ "block": 1, "log": 0 }), Vec::new());
        while next["block"].as_u64() <= Some(blocks) {
            let mut changes =
                chain.ask(crate::query::CHANGES, json!([{ "Logs": {} }, next])).unwrap();
            indices.extend(
                changes["items"].as_array().unwrap().iter().map(|it| it["logIndex"].clone()),
            );
            next = changes["next"].take();
        }
        assert!(
            indices
                .into_iter()
                .eq((0..blocks).flat_map(|_| 0..each).map(|it| json!(U64::from(it))))
        );
    }
}

#[test]
fn an_estimate_on_an_idle_chain_has_the_callers_time() {
    // It reverts before the time 1,800,000,100.
    let (mut chain, locked) =
        (Chain::new(&[]), json!([{ "data": "0x636b49d2644210600b57005b5f5ffd" }]));
    assert_eq!(chain.ask("eth_estimateGas", locked.clone()).unwrap_err().code, 3);
    chain.seconds += 3_600;
    chain.ask("eth_estimateGas", locked).unwrap();
}
