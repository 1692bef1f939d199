//! Ed25519 under the rule of ZIP 215, by which a batch passes exactly if each signature in it does.
//!
//! The strict rule has no such batch check: it refuses a signature that is off by a point of small
//! order, which a batch may miss. `ed25519-zebra` implements this rule, but requires a release of
//! `curve25519-dalek` that miscomputes on AVX-512.

use std::collections::BTreeMap;

use curve25519_dalek::constants::ED25519_BASEPOINT_POINT;
use curve25519_dalek::edwards::CompressedEdwardsY;
use curve25519_dalek::traits::VartimeMultiscalarMul;
use curve25519_dalek::{EdwardsPoint, Scalar};
use ed25519_dalek::Signature;
use flashorder_types::{Hasher, VerifyingKey};
use sha2::{Digest, Sha512};

/// A signature as the equation that it must meet: s·B − k·A − R has small order.
pub(super) struct Equation<'a> {
    key: &'a VerifyingKey,
    r: EdwardsPoint,
    s: Scalar,
    k: Scalar,
}

impl<'a> Equation<'a> {
    /// It is nothing if the signature does not consist of a point and a reduced scalar.
    pub(super) fn new(
        key: &'a VerifyingKey,
        message: &[u8],
        signature: &Signature,
    ) -> Option<Self> {
        let hash = Sha512::new().chain_update(signature.r_bytes()).chain_update(key);
        Some(Self {
            key,
            r: CompressedEdwardsY(*signature.r_bytes()).decompress()?,
            s: Scalar::from_canonical_bytes(*signature.s_bytes()).into_option()?,
            k: Scalar::from_bytes_mod_order_wide(&hash.chain_update(message).finalize().into()),
        })
    }

    pub(super) fn holds(&self) -> bool {
        let Self { key, r, s, k } = self;
        (EdwardsPoint::vartime_double_scalar_mul_basepoint(k, &-key.to_edwards(), s) - r)
            .is_small_order()
    }
}

/// Whether all of them hold. It checks their sum, with a weight of 128 bits on each. The weights are
/// hashes of all the signatures, so no signer can make errors cancel.
pub(super) fn all_hold<'a>(equations: impl Iterator<Item = &'a Equation<'a>> + Clone) -> bool {
    // k is itself a hash of R, the key and the message.
    let scalars = equations.clone().flat_map(|it| [it.k.to_bytes(), it.s.to_bytes()]);
    let seed = Hasher::new("zip215-batch").bytes(Vec::from_iter(scalars).as_flattened()).finish();
    let (mut terms, mut keys, mut base) = (Vec::new(), BTreeMap::new(), Scalar::ZERO);
    for (place, Equation { key, r, s, k }) in (0u64..).zip(equations) {
        let mut weight = Hasher::new("zip215-weight").value(&(seed, place)).finish().0;
        weight[16..].fill(0);
        let weight = Scalar::from_bytes_mod_order(weight);
        terms.push((weight, *r));
        keys.entry(key.as_bytes()).or_insert((Scalar::ZERO, key.to_edwards())).0 += weight * k;
        base -= weight * s;
    }
    terms.extend(keys.into_values().chain([(base, ED25519_BASEPOINT_POINT)]));
    let (scalars, points) = (terms.iter().map(|it| it.0), terms.iter().map(|it| it.1));
    EdwardsPoint::vartime_multiscalar_mul(scalars, points).is_small_order()
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::constants::EIGHT_TORSION;
    use ed25519_dalek::Signer;
    use flashorder_types::SigningKey;

    use super::*;

    /// A signature on `message` whose R is off by `point`, and whose s is off by `error`.
    fn skewed(key: &SigningKey, message: &[u8], point: EdwardsPoint, error: Scalar) -> Signature {
        let nonce = Scalar::from(77u8);
        let r = (EdwardsPoint::mul_base(&nonce) + point).compress().0;
        let public = key.verifying_key();
        let k = Equation::new(&public, message, &Signature::from_components(r, [0; 32])).unwrap().k;
        Signature::from_components(r, (nonce + k * key.to_scalar() + error).to_bytes())
    }

    /// Whether each of the signatures on "a" passes alone, and whether they pass together.
    fn verdicts(key: &SigningKey, signatures: &[Signature]) -> (Vec<bool>, bool) {
        let key = key.verifying_key();
        let equation = |signature| Equation::new(&key, b"a", signature).unwrap();
        let equations: Vec<_> = signatures.iter().map(equation).collect();
        (equations.iter().map(Equation::holds).collect(), all_hold(equations.iter()))
    }

    #[test]
    fn a_signature_that_is_off_by_a_point_of_small_order_passes_alone_and_in_a_batch() {
        let key = SigningKey::from_bytes(&[1; 32]);
        for point in &EIGHT_TORSION[1..] {
            let odd = skewed(&key, b"a", *point, Scalar::ZERO);
            assert!(key.verify_strict(b"a", &odd).is_err());
            assert_eq!(verdicts(&key, &[key.sign(b"a"), odd]), (vec![true; 2], true));
        }
    }

    #[test]
    fn a_batch_fails_with_one_wrong_signature_or_with_two_whose_errors_cancel() {
        let key = SigningKey::from_bytes(&[1; 32]);
        assert_eq!(verdicts(&key, &[key.sign(b"a"), key.sign(b"b")]), (vec![true, false], false));
        let pair = [Scalar::ONE, -Scalar::ONE].map(|it| skewed(&key, b"a", EIGHT_TORSION[0], it));
        assert_eq!(verdicts(&key, &pair), (vec![false; 2], false));
    }

    #[test]
    fn a_scalar_that_is_not_reduced_is_refused() {
        let key = SigningKey::from_bytes(&[1; 32]);
        let signature = Signature::from_components(*key.sign(b"a").r_bytes(), [255; 32]);
        assert!(Equation::new(&key.verifying_key(), b"a", &signature).is_none());
    }
}
