//! The signed mode.

use flashorder_types::SigningKey;

use super::*;

const PAY: Operation = Operation::SendPayment { from: 2, to: 1, amount: 5 };

fn key(index: u8) -> SigningKey {
    SigningKey::from_bytes(&[index; 32])
}

fn component(options: &[(&str, &str)]) -> Component {
    let mut component = Component::named("smallbank");
    component.options.extend(options.iter().map(|&(name, value)| (name.into(), value.into())));
    component
}

/// Key 0 owns accounts 0 and 2, and key 1 the others.
fn bank() -> SmallBank {
    bank_signed("true")
}

fn bank_signed(rule: &str) -> SmallBank {
    let owners = [0, 1].map(|index| hex::encode(key(index).verifying_key())).join(", ");
    let options = [("accounts", "4"), ("signed", rule), ("owners", &owners), ("realm", "here")];
    SmallBank::from_component(&component(&options)).unwrap()
}

#[test]
fn only_the_owners_signature_on_these_bytes_in_this_realm_counts() {
    ["true", "zip215"].map(bank_signed).into_iter().for_each(takes_only_the_owners_signature);
}

fn takes_only_the_owners_signature(mut bank: SmallBank) {
    let good = PAY.sign(1, "here", &key(0));
    let mut bad = vec![PAY.encode(1), PAY.sign(1, "here", &key(1)), PAY.sign(1, "there", &key(0))];
    for index in 0..good.len() {
        let mut altered = good.clone();
        altered[index] ^= 1;
        bad.extend([altered, good[..index].to_vec()]);
    }
    let before = bank.digest();
    assert!(bank.inspector().admit(&good));
    for payload in bad {
        assert!(!bank.inspector().admit(&payload));
        assert_eq!(bank.inspector().admit_each(&[&good, &payload, &good]), [true, false, true]);
        assert!(matches!(bank.apply(&payload), Outcome::Failed(_)));
    }
    assert_eq!(bank.digest(), before);
    assert!(bank.inspector().admit(&good));
    assert_eq!(bank.apply(&good), Outcome::Applied(OPENING_BALANCE - 5));
}

#[test]
fn a_payload_runs_once_even_across_a_restore() {
    let (mut first, mut second, payload) = (bank(), bank(), PAY.sign(9, "here", &key(0)));
    assert_eq!(first.apply(&payload), Outcome::Applied(OPENING_BALANCE - 5));
    second.restore(&first.save()).unwrap();
    assert_eq!(second.apply(&payload), Failure::StaleNonce.into());
    assert_eq!(
        second.apply(&PAY.sign(10, "here", &key(0))),
        Outcome::Applied(OPENING_BALANCE - 10)
    );
}

#[test]
fn a_bounced_payment_cannot_be_replayed_once_it_is_covered() {
    let mut bank = bank();
    let large =
        Operation::SendPayment { from: 0, to: 1, amount: 1_000_001 }.sign(1, "here", &key(0));
    assert_eq!(bank.apply(&large), Failure::InsufficientFunds.into());
    bank.apply(&Operation::SendPayment { from: 1, to: 0, amount: 9 }.sign(1, "here", &key(1)));
    assert_eq!(bank.apply(&large), Failure::StaleNonce.into());
}

#[test]
fn a_signed_read_writes_its_nonce() {
    let payload = Operation::Balance { account: 1 }.sign(1, "here", &key(1));
    assert_eq!(bank().inspector().access(&payload), Access::new(vec![2, 3, 9], vec![9]));
}

#[test]
fn the_workload_signs_for_a_signed_bank() {
    let component = component(&[("signed", "true"), ("accounts", "100"), ("realm", "r")]);
    let mut bank = SmallBank::from_component(&component).unwrap();
    let mut workload = Workload::for_application(&component, 1).unwrap();
    for _ in 0..200 {
        let mut payload = Vec::new();
        workload.write_payload(&mut payload);
        let outcome = bank.apply(&payload);
        assert!(matches!(outcome, Outcome::Applied(_) | Outcome::Failed(4)), "{outcome:?}");
    }
}

#[test]
fn options_that_would_leave_the_bank_open_are_refused() {
    let weak = "00".repeat(32);
    for (options, cause) in [
        (&[("signed", "yes")][..], "true or false"),
        (&[("owners", &weak)], "need signed = true"),
        (&[("signed", "true"), ("owners", "")], "from 1 to"),
        (&[("signed", "true"), ("owners", &weak)], "key 0"),
    ] {
        let error = SmallBank::from_component(&component(options)).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
