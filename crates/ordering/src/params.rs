//! The parameters of an ordering, and the range in which they give fairness.
//!
//! The FlashOrder paper needs `1/2 < γ ≤ 1`, `n > 4f/(2γ−1)` and
//! `1 < λ < (γn−f)/((1−γ)n+f)`. With f = 0 any n ≥ 1 will do, and if also γ = 1 then λ has no
//! upper bound. Engines are defined, and never panic, outside this range too.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{
    Fraction, MAX_ROWS, ParseFractionError, Window, delay_ratio, fraction::deserialize_number,
};

const DEFAULT_DELTA: Fraction = Fraction::new(3, 2).unwrap();
const PHI: Fraction = Fraction::new(3, 20).unwrap();
const DEFAULT_LAMBDA: Fraction = Fraction::new(6, 5).unwrap();

/// δ: neighbours whose canonical positions differ by less than this share a cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Delta {
    /// The same value for every window.
    Fixed(Fraction),
    /// Φ = 0.15 times each window's own [`delay_ratio`]. It is written `auto`.
    Auto,
}

impl Delta {
    /// The value of δ for `window`.
    pub fn resolve(self, window: &Window) -> Fraction {
        match self {
            Self::Fixed(delta) => delta,
            Self::Auto => {
                // The ratio's terms are below 2^26, so the products fit.
                let ratio = delay_ratio(window);
                Fraction::new(
                    ratio.numerator() * PHI.numerator(),
                    ratio.denominator() * PHI.denominator(),
                )
                .expect("denominators are not zero")
            }
        }
    }
}

/// The paper's 1.5: Φ = 0.15, times a delay of 100 ms over a send interval of 10 ms.
impl Default for Delta {
    fn default() -> Self {
        Self::Fixed(DEFAULT_DELTA)
    }
}

impl FromStr for Delta {
    type Err = ParseFractionError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.trim().eq_ignore_ascii_case("auto") {
            return Ok(Self::Auto);
        }
        text.parse().map(Self::Fixed).map_err(ParseFractionError::or_auto)
    }
}

impl fmt::Display for Delta {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(delta) => delta.fmt(f),
            Self::Auto => f.pad("auto"),
        }
    }
}

impl Serialize for Delta {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Delta {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserialize_number(deserializer)
    }
}

/// Everything, besides the rows, that decides an order.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Params {
    /// n: the number of replicas.
    pub nodes: usize,
    /// f: the most replicas that may be Byzantine.
    pub faults: usize,
    /// γ: the share of replicas whose agreement on a pair must be respected.
    pub gamma: Fraction,
    /// δ: the gap in canonical position that separates clusters.
    pub delta: Delta,
    /// λ: the factor by which one cluster must outweigh another to get an edge to it.
    pub lambda: Fraction,
    tau: Option<usize>,
}

/// Parameters under which fairness or liveness does not hold. The message names the parameter
/// and the nearest feasible value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Infeasible {
    parameter: &'static str,
    message: String,
}

impl Infeasible {
    /// The parameter to change: `"nodes"`, `"gamma"`, `"lambda"` or `"tau"`.
    pub fn parameter(&self) -> &'static str {
        self.parameter
    }
}

fn refuse(parameter: &'static str, message: String) -> Result<(), Infeasible> {
    Err(Infeasible { parameter, message })
}

impl Params {
    /// The paper's defaults for n = `nodes` and f = `faults`: γ = 1, δ = 1.5 and λ = 1.2.
    pub fn new(nodes: usize, faults: usize) -> Self {
        let (gamma, delta, lambda) = (Fraction::ONE, Delta::default(), DEFAULT_LAMBDA);
        Self { nodes, faults, gamma, delta, lambda, tau: None }
    }

    /// Uses `tau` in place of the threshold that n, f and γ give.
    #[must_use]
    pub fn with_tau(mut self, tau: usize) -> Self {
        self.tau = Some(tau);
        self
    }

    /// The evidence threshold τ = max(1, ⌊n(1−γ)⌋ + f + 1), unless it is overridden.
    pub fn tau(&self) -> usize {
        self.tau.unwrap_or_else(|| self.derived_tau())
    }

    /// n − f: how many logs must hold a transaction before it is ready.
    pub fn quorum(&self) -> usize {
        self.nodes.saturating_sub(self.faults)
    }

    /// The largest f with n > 4f/(2γ−1), or zero if there is none. A γ above 1 counts as 1.
    pub fn max_faults(nodes: usize, gamma: Fraction) -> usize {
        let (num, den) = wide(gamma.min(Fraction::ONE));
        let slack = (2 * num).saturating_sub(den) * nodes as u128;
        (slack.saturating_sub(1) / (4 * den)) as usize
    }

    /// Checks that the parameters are in the range where the guarantees hold.
    pub fn check(&self) -> Result<(), Infeasible> {
        if !(1..=MAX_ROWS).contains(&self.nodes) {
            let (n, nearest) = (self.nodes, self.nodes.clamp(1, MAX_ROWS));
            let rule = format!("an engine takes 1 to {MAX_ROWS} nodes");
            return refuse("nodes", format!("nodes = {n} is infeasible: {rule}; use {nearest}"));
        }
        self.check_gamma()?;
        self.check_faults()?;
        self.check_lambda()?;
        self.check_tau()
    }

    fn derived_tau(&self) -> usize {
        let (num, den) = wide(self.gamma);
        // ⌊n(1−γ)⌋ = n − ⌈nγ⌉, which stays right when γ > 1 makes it negative.
        let agreeing = (self.nodes as u128 * num).div_ceil(den);
        let tau = (self.nodes as u128 + self.faults as u128 + 1).saturating_sub(agreeing);
        usize::try_from(tau).unwrap_or(usize::MAX).max(1)
    }

    /// A short decimal just above 1/2 + 2f/n, if that bound is below 1.
    fn least_gamma(&self) -> Option<Fraction> {
        let (n, f) = (self.nodes as u128, self.faults as u128);
        let hundredths = (n + 4 * f) * 100 / (2 * n) + 1;
        Fraction::from_wide(hundredths, 100).filter(|&gamma| gamma <= Fraction::ONE)
    }

    fn check_gamma(&self) -> Result<(), Infeasible> {
        let (num, den) = wide(self.gamma);
        if den < 2 * num && num <= den {
            return Ok(());
        }
        let nearest = self.least_gamma().filter(|_| num <= den).unwrap_or(Fraction::ONE);
        let (gamma, rule) = (self.gamma, "it must be above 1/2 + 2f/n and at most 1");
        refuse("gamma", format!("gamma = {gamma} is infeasible: {rule}; use gamma = {nearest}"))
    }

    fn check_faults(&self) -> Result<(), Infeasible> {
        let Self { nodes, faults, gamma, .. } = *self;
        let most = Self::max_faults(nodes, gamma);
        if faults <= most {
            return Ok(());
        }
        let (num, den) = wide(gamma);
        let least = (4 * den).saturating_mul(faults as u128) / (2 * num - den);
        let least = least.saturating_add(1);
        let or_gamma = self.least_gamma().map(|least| format!(", or gamma = {least}"));
        let message = format!(
            "nodes = {nodes} is too few for faults = {faults} at gamma = {gamma}: fair ordering \
             needs n > 4f/(2γ−1), not just the n > 3f of consensus, because the honest majority \
             on a pair must outweigh f logs that lie and f more that are late. Use at least \
             {least} nodes, or faults = {most}{}",
            or_gamma.unwrap_or_default()
        );
        refuse("nodes", message)
    }

    fn check_lambda(&self) -> Result<(), Infeasible> {
        let (num, den) = wide(self.gamma);
        let (n, f) = (self.nodes as u128, self.faults as u128);
        // The earlier checks make signal > noise, and keep both below 2^75.
        let (signal, noise) = (num * n - f * den, (den - num) * n + f * den);
        let feasible = |lambda: Fraction| {
            lambda > Fraction::ONE && (noise == 0 || is_less(wide(lambda), (signal, noise)))
        };
        if feasible(self.lambda) {
            return Ok(());
        }
        let nearest = (2..=15).map(|places| 10u128.pow(places)).find_map(|scale| {
            let too_high = self.lambda > Fraction::ONE;
            let steps = if too_high { (signal * scale - 1) / noise } else { scale + 1 };
            Fraction::from_wide(steps, scale).filter(|&lambda| feasible(lambda))
        });
        let bound = match Fraction::from_wide(signal, noise) {
            Some(bound) => format!(" and below (γn−f)/((1−γ)n+f) = {bound}"),
            None if noise > 0 => " and below (γn−f)/((1−γ)n+f)".into(),
            None => String::new(),
        };
        let fix = nearest.map_or("raise gamma".into(), |lambda| format!("use lambda = {lambda}"));
        let lambda = self.lambda;
        refuse(
            "lambda",
            format!("lambda = {lambda} is infeasible: it must be above 1{bound}; {fix}"),
        )
    }

    fn check_tau(&self) -> Result<(), Infeasible> {
        let (tau, least, most) = (self.tau(), self.derived_tau(), self.quorum().div_ceil(2));
        let (nearest, reason) = if tau < least {
            (least, "liars could hide a pair that γn replicas agree on")
        } else if tau > most {
            (most, "two transactions could bind each other")
        } else {
            return Ok(());
        };
        refuse("tau", format!("tau = {tau} is infeasible: {reason}; use tau = {nearest}"))
    }
}

fn wide(fraction: Fraction) -> (u128, u128) {
    (fraction.numerator().into(), fraction.denominator().into())
}

/// Compares two ratios by their continued fractions, since the cross products may overflow.
fn is_less(mut a: (u128, u128), mut b: (u128, u128)) -> bool {
    loop {
        let (whole_a, rest_a, whole_b, rest_b) = (a.0 / a.1, a.0 % a.1, b.0 / b.1, b.0 % b.1);
        if whole_a != whole_b || rest_a == 0 || rest_b == 0 {
            return (whole_a, rest_a) < (whole_b, rest_b);
        }
        (a, b) = ((b.1, rest_b), (a.1, rest_a));
    }
}
