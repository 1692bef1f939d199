//! SmallBank's rules, encoding, read/write sets and workload.

use std::collections::HashSet;

use flashorder_execution::smallbank::Operation::*;
use flashorder_execution::smallbank::{Failure, Mix, OPENING_BALANCE as OPEN, Operation, Workload};
use flashorder_execution::{Application, ApplicationError, Applications};
use flashorder_types::Outcome::Applied;
use flashorder_types::{Component, Outcome};

fn start(option: &str, value: &str) -> Result<Box<dyn Application>, ApplicationError> {
    let mut component = Component::named("smallbank");
    component.options.insert(option.into(), value.into());
    Applications::builtin().start(&component)
}

/// A bank with these balances: checking, then savings, for each account.
fn bank(balances: &[i64]) -> Box<dyn Application> {
    let mut bank = start("accounts", &(balances.len() / 2).to_string()).unwrap();
    let saved: Vec<u8> =
        [1].into_iter().chain(balances.iter().flat_map(|b| b.to_le_bytes())).collect();
    bank.restore(&saved).unwrap();
    bank
}

fn run(before: &[i64], payload: &[u8]) -> (Outcome, Vec<i64>) {
    let mut bank = bank(before);
    let outcome = bank.apply(payload);
    (outcome, bank.save()[1..].as_chunks().0.iter().map(|b| i64::from_le_bytes(*b)).collect())
}

fn payload(workload: &mut Workload) -> Vec<u8> {
    let mut payload = Vec::new();
    workload.write_payload(&mut payload);
    payload
}

#[test]
fn each_operation_moves_the_right_money() {
    for (operation, result, after) in [
        (Balance { account: 1 }, 70, [10, 20, 30, 40]),
        (DepositChecking { account: 0, amount: 5 }, 15, [15, 20, 30, 40]),
        (TransactSavings { account: 0, amount: -20 }, 0, [10, 0, 30, 40]),
        (Amalgamate { from: 0, to: 1 }, 60, [0, 0, 60, 40]),
        (WriteCheck { account: 0, amount: 30 }, -20, [-20, 20, 30, 40]),
        (WriteCheck { account: 0, amount: 31 }, -22, [-22, 20, 30, 40]),
        (SendPayment { from: 1, to: 0, amount: 30 }, 0, [40, 20, 0, 40]),
    ] {
        let expected = (Applied(result), after.to_vec());
        assert_eq!(run(&[10, 20, 30, 40], &operation.encode(0)), expected, "{operation:?}");
    }
}

#[test]
fn a_failed_operation_changes_nothing() {
    let before = [10, 20, i64::MAX, i64::MAX, i64::MIN, 0];
    for (operation, failure) in [
        (Balance { account: 3 }, Failure::NoSuchAccount),
        (SendPayment { from: 0, to: u32::MAX, amount: 1 }, Failure::NoSuchAccount),
        (Amalgamate { from: 0, to: 0 }, Failure::SameAccount),
        (SendPayment { from: 0, to: 0, amount: 1 }, Failure::SameAccount),
        (TransactSavings { account: 0, amount: -21 }, Failure::InsufficientFunds),
        (SendPayment { from: 0, to: 2, amount: 11 }, Failure::InsufficientFunds),
        (Balance { account: 1 }, Failure::Overflow),
        (DepositChecking { account: 1, amount: 1 }, Failure::Overflow),
        (TransactSavings { account: 1, amount: 1 }, Failure::Overflow),
        (Amalgamate { from: 0, to: 1 }, Failure::Overflow),
        (WriteCheck { account: 2, amount: 0 }, Failure::Overflow),
        (SendPayment { from: 0, to: 1, amount: 1 }, Failure::Overflow),
    ] {
        let expected = (failure.into(), before.to_vec());
        assert_eq!(run(&before, &operation.encode(0)), expected, "{operation:?}");
    }
}

#[test]
fn the_encoding_is_pinned_and_anything_else_is_malformed() {
    let operation = SendPayment { from: 0, to: 1, amount: 258 };
    let good = operation.encode(7);
    assert_eq!(good, [1, 5, 0, 0, 0, 0, 0, 0, 0, 7, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 1, 2]);
    assert_eq!(Operation::decode(&good), Ok(operation));

    let mut bad: Vec<_> = (0..good.len()).map(|length| good[..length].to_vec()).collect();
    bad.extend([[&good[..], &[0]].concat(), [&good[..], &[0; 4]].concat()]);
    bad.extend([[&[2], &good[1..]].concat(), [&[1, 6], &good[2..]].concat()]);
    for payload in bad {
        assert_eq!(run(&[OPEN; 4], &payload), (Outcome::Failed(1), vec![OPEN; 4]), "{payload:?}");
        assert_eq!(bank(&[OPEN; 4]).inspector().access(&payload), Default::default());
    }
}

#[test]
fn operations_depend_only_on_their_reads_and_change_only_their_writes() {
    let mut mix = Mix::default();
    mix.accounts = 3;
    let mut workload = Workload::new(mix, 1).unwrap();
    let before = [3_000, 4_000, 5_000, 6_000, 7_000, 1_000];
    let inspector = bank(&before).inspector();
    for _ in 0..500 {
        let payload = payload(&mut workload);
        let access = inspector.access(&payload);
        let (outcome, after) = run(&before, &payload);
        let mut other = before;
        for key in (0..6).filter(|key| !access.reads.contains(key)) {
            other[key as usize] = 1 << 40;
        }
        let (other_outcome, other_after) = run(&other, &payload);
        assert_eq!(outcome, other_outcome);
        for key in 0..6 {
            let written = access.writes.contains(&(key as u64));
            assert_eq!(after[key], if written { other_after[key] } else { before[key] });
            assert_eq!(after[key] != before[key], written && matches!(outcome, Applied(_)));
        }
    }
}

#[test]
fn a_saved_state_restores_only_into_a_bank_of_its_size() {
    let (mut first, mut second) = (bank(&[OPEN; 4]), start("accounts", "2").unwrap());
    assert_eq!(first.digest(), second.digest());
    first.apply(&DepositChecking { account: 1, amount: 1 }.encode(0));
    assert_ne!(first.digest(), second.digest());
    second.restore(&first.save()).unwrap();
    assert_eq!(first.digest(), second.digest());
    assert!(bank(&[0; 6]).restore(&first.save()).is_err());
    assert!(second.restore(&[]).is_err());
}

#[test]
fn bad_settings_are_named() {
    for value in ["1", "10000001", "-5", "many", ""] {
        let error = start("accounts", value).err().unwrap().to_string();
        assert!(error.contains("from 2 to 10000000") && error.contains(value), "{error}");
    }
    assert!(start("acounts", "5").err().unwrap().to_string().contains("\"acounts\""));
    let mut mix = Mix::default();
    mix.skew = f64::NAN;
    assert!(Workload::new(mix, 0).unwrap_err().to_string().starts_with("skew"));
}

#[test]
fn the_default_workload_is_skewed_and_mostly_writes() {
    let mut workload = Workload::new(Mix::default(), 2).unwrap();
    let sets: Vec<_> = (0..40_000).map(|_| workload.next_operation().access()).collect();
    let reads = sets.iter().filter(|access| access.writes.is_empty()).count();
    let hottest = sets.iter().filter(|access| access.reads[0] / 2 == 0).count();
    assert!((1_800..2_200).contains(&reads), "{reads}");
    // The first of 100,000 accounts has probability 1 / Σ k^-0.99 = 7.8%.
    assert!((2_900..3_350).contains(&hottest), "{hottest}");
}

#[test]
fn one_seed_repeats_the_operations_but_never_a_payload() {
    let new = || Workload::new(Mix::default(), 3).unwrap();
    let (mut first, mut second, mut seen) = (new(), new(), HashSet::new());
    for _ in 0..5_000 {
        let (a, b) = (payload(&mut first), payload(&mut second));
        assert_eq!(Operation::decode(&a).unwrap(), Operation::decode(&b).unwrap());
        assert!(seen.insert(a) && seen.insert(b));
    }
    assert_eq!(payload(&mut new().with_nonces_from(9)), payload(&mut new().with_nonces_from(9)));
}
