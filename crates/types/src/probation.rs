//! A penalty that doubles while its cause keeps recurring.

/// The terms of a [`Probation`], in its owner's unit of time.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// How long the first lasts.
    pub first: u64,
    /// How often that may double.
    pub doublings: u32,
    /// How long the offender must do without an offence for each doubling to be undone.
    pub forgiveness: u64,
}

/// One offender's record.
#[derive(Clone, Debug, Default)]
pub struct Probation {
    until: u64,
    strikes: u32,
}

impl Probation {
    /// Begins a period of probation, unless one is under way.
    pub fn begin(&mut self, now: u64, terms: Terms) {
        let Some(clean) = now.checked_sub(self.until) else { return };
        let forgiven = u32::try_from(clean / terms.forgiveness).unwrap_or(u32::MAX);
        let strikes = self.strikes.saturating_sub(forgiven);
        self.until = now.saturating_add(terms.first << strikes);
        self.strikes = terms.doublings.min(strikes + 1);
    }

    /// Whether no period is under way.
    pub fn is_over(&self, now: u64) -> bool {
        now >= self.until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn periods_double_up_to_a_limit_and_halve_again_with_good_conduct() {
        let (mut probation, mut now) = (Probation::default(), 0);
        let periods = [0, 0, 0, 0, 100, 300].map(|clean| {
            let start = now + clean;
            probation.begin(start, Terms { first: 10, doublings: 2, forgiveness: 100 });
            now = (start..).find(|it| probation.is_over(*it)).unwrap();
            now - start
        });
        assert_eq!(periods, [10, 20, 40, 40, 20, 10]);
    }
}
