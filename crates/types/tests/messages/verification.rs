//! What verification refuses.

use flashorder_types::codec::{decode, encode};
use flashorder_types::messages::*;
use flashorder_types::*;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::samples::Five;

fn problem<T: Verify>(five: &Five, message: T) -> &'static str {
    Verified::<T>::new(message, &five.committee).map_or_else(|Invalid(problem)| problem, |_| "none")
}

/// Changes each byte of the encoding in turn, so that no field can be left out of the signatures.
fn assert_every_byte_is_covered<T>(five: &Five, message: T)
where
    T: Verify + Serialize + DeserializeOwned + PartialEq + Clone,
{
    assert_eq!(problem(five, message.clone()), "none");
    let bytes = encode(&message);
    for place in 0..bytes.len() {
        let mut altered = bytes.to_vec();
        altered[place] ^= 1;
        if let Ok(other) = decode::<T>(&altered) {
            let name = std::any::type_name::<T>();
            assert_ne!(problem(five, other), "none", "byte {place} of a {name} is not covered");
        }
    }
}

#[test]
fn no_field_of_a_signed_message_escapes_its_signatures() {
    let five = Five::new("flashorder");
    let signer = &five.signers[1];
    let certificate = five.certificate();
    let proposal = five.proposal(6, 3, Some(five.timeouts(5, 3)));
    let progress = Progress { certified: five.certified(3), timeouts: proposal.timeouts.clone() };
    let signatures = five.quorum(Kind::Block, proposal.block.id().digest());

    assert_every_byte_is_covered(&five, five.segment());
    assert_every_byte_is_covered(&five, HeaderVote::new(certificate.header.digest(), signer));
    let header = SignedHeader::new(certificate.header.clone(), signer);
    assert_every_byte_is_covered(&five, SignedHeader::clone(&header));
    assert_every_byte_is_covered(&five, certificate);
    assert_every_byte_is_covered(&five, proposal.vote());
    assert_every_byte_is_covered(
        &five,
        CertifiedBlock { block: proposal.block.clone(), signatures },
    );
    assert_every_byte_is_covered(&five, Timeout::clone(&Timeout::new(progress, signer)));
    assert_every_byte_is_covered(&five, proposal);
}

#[test]
fn a_certificate_needs_a_full_quorum_of_distinct_signers() {
    let five = Five::new("flashorder");
    let mut short = five.certificate();
    short.signatures.0.pop();
    assert!(problem(&five, short.clone()).contains("n − f"));
    let mut padded = short;
    padded.signatures.0.push(padded.signatures.0[2]);
    assert!(problem(&five, padded).contains("repeats"));

    let unsigned = QuorumCertificate { signatures: Signatures::default(), ..five.certified(1) };
    assert!(problem(&five, unsigned).contains("n − f"));
    assert_eq!(problem(&five, QuorumCertificate::default()), "none");
}

#[test]
fn a_signature_is_good_for_one_committee_and_one_kind_of_message() {
    let five = Five::new("flashorder");
    assert_eq!(problem(&Five::new("none"), five.certificate()), "a signature is wrong");
    let mut mislabelled = five.certificate();
    mislabelled.signatures = five.quorum(Kind::Block, mislabelled.header.digest());
    assert_eq!(problem(&five, mislabelled), "a signature is wrong");
}

#[test]
fn a_proposal_may_skip_views_only_past_timeouts_and_only_onto_their_newest_certificate() {
    let five = Five::new("flashorder");
    let verdict = |view, parent, timeouts| problem(&five, five.proposal(view, parent, timeouts));
    assert_eq!(verdict(4, 3, None), "none");
    assert_eq!(verdict(5, 3, Some(five.timeouts(4, 3))), "none");
    assert_eq!(verdict(5, 3, Some(five.timeouts(4, 2))), "none");
    assert!(verdict(5, 3, None).contains("without proof"));
    assert!(verdict(6, 3, Some(five.timeouts(4, 3))).contains("wrong view"));
    assert!(verdict(5, 2, Some(five.timeouts(4, 3))).contains("older block"));
    assert!(verdict(3, 3, None).contains("no later than its parent"));
}

#[test]
fn parts_beyond_the_limits_are_refused() {
    let five = Five::new("flashorder");
    let batch = |author, sizes: &[usize]| {
        let bodies = sizes.iter().map(|&size| Transaction::new(vec![0; size], 1)).collect();
        let content = Content::Batch(bodies);
        Part { author: ReplicaId(author), index: 0, previous: Digest::default(), content }
    };
    let largest = five.committee.limits().max_payload_bytes;
    assert_eq!(problem(&five, batch(4, &[largest; 8])), "none");
    assert_eq!(problem(&five, batch(4, &[largest; 9])), "a batch is too large");
    assert_eq!(problem(&five, batch(4, &[largest + 1])), "a payload is too large");
    assert_eq!(problem(&five, batch(4, &[])), "a batch is empty");
    assert!(problem(&five, batch(5, &[1])).contains("outside the committee"));
    assert!(decode::<Part>(&encode(&batch(4, &[0; MAX_BATCH_TRANSACTIONS + 1]))).is_err());
}
