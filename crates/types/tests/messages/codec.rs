//! The encoding, and transaction ids.

use flashorder_types::codec::{DecodeError, decode, encode};
use flashorder_types::{Page, Timestamp, Transaction};

#[test]
fn an_id_is_the_documented_hash_and_tells_its_expiry() {
    for length in [0, 120, 121, 5_000] {
        let (payload, expires_at) = (vec![7; length], 1_800_000_000_001_u64);
        let id = Transaction::new(payload.clone(), expires_at).id();
        let hash = blake3::hash(&[&expires_at.to_be_bytes()[..], &payload].concat());
        assert_eq!(id.0[..28], hash.as_bytes()[..28]);
        assert_eq!(id.expiry(), Timestamp::from_seconds(1_800_000_001));
        assert_eq!(id.to_string().parse(), Ok(id));
    }
}

#[test]
fn other_versions_trailing_bytes_and_false_lengths_are_refused() {
    let transaction = Transaction::new("abc", 9);
    let bytes = encode(&transaction);
    assert_eq!(decode(&bytes), Ok(transaction));
    assert_eq!(decode::<Transaction>(&[&[2], &bytes[1..]].concat()), Err(DecodeError::Version(2)));
    assert!(decode::<Transaction>(&[&bytes[..], &[0]].concat()).is_err());
    // A payload that claims an exabyte must fail without any attempt to allocate it.
    assert!(decode::<Transaction>(&encode(&(9_u64, 1_u64 << 60))).is_err());
}

#[test]
fn a_short_input_that_claims_a_huge_string_or_list_is_refused() {
    for claim in [1 << 20, 1 << 46, 1 << 62, u64::MAX] {
        let bytes = encode(&claim);
        assert!(decode::<String>(&bytes).is_err() && decode::<Vec<String>>(&bytes).is_err());
        assert!(decode::<std::ffi::CString>(&bytes).is_err());
    }
    // Nothing takes more memory for its bytes than small numbers of the widest type.
    let dense = (vec![0_u128; 10_000], "x".repeat(100_000));
    assert_eq!(decode(&encode(&dense)), Ok(dense));
}

#[test]
fn a_window_is_cut_into_pages_that_fit_a_frame() {
    let window: Vec<_> = (0..40).map(|byte| Transaction::new(vec![byte; 64 << 10], 1)).collect();
    assert_eq!([0, 16, 32].map(|from| Page::fitting(&window[from..], &[])), [16, 16, 8]);
    let outputs = vec![flashorder_types::codec::Blob(vec![0; 64 << 10].into()); 40];
    assert_eq!(Page::fitting(&window, &outputs), 8);
}

#[test]
fn a_cut_longer_than_any_committee_is_refused_as_it_is_decoded() {
    use flashorder_types::{Cut, MAX_REPLICAS, codec};
    let decodes = |len| codec::decode::<Cut>(&codec::encode(&Cut(vec![0; len]))).is_ok();
    assert!(decodes(MAX_REPLICAS) && !decodes(MAX_REPLICAS + 1));
}
