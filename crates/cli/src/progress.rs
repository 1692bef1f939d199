//! Progress on standard error: a bar on a terminal, and otherwise a line a second.

use std::time::Duration;

use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};

use crate::output::note;

pub(crate) struct Display {
    bar: ProgressBar,
    duration: Duration,
    last_second: u64,
}

impl Display {
    /// For a run that sends for `duration`. Dropping it clears the bar.
    pub(crate) fn new(duration: Duration) -> Self {
        let style = ProgressStyle::with_template("{bar:24.cyan/blue} {wide_msg}")
            .expect("the template is valid")
            .progress_chars("━╸─");
        let bar = ProgressBar::new(duration.as_millis() as u64)
            .with_style(style)
            .with_finish(ProgressFinish::AndClear);
        Self { bar, duration, last_second: 0 }
    }

    /// Writes no line a second where there is no bar.
    pub(crate) fn only_on_a_terminal(&mut self) {
        self.last_second = u64::MAX;
    }

    /// Something that happened once, which stays on the screen.
    pub(crate) fn event(&self, line: impl std::fmt::Display) {
        self.bar.suspend(|| note(line));
    }

    /// `tps` is the current rate, while sending lasts.
    pub(crate) fn load(&mut self, elapsed: Duration, committed: u64, tps: Option<f64>) {
        let (second, total) = (elapsed.as_secs(), self.duration.as_secs_f64());
        let state = tps.map_or("awaiting the last receipts".into(), |tps| {
            format!("{} tx/s", HumanCount(tps as u64))
        });
        let line = format!("{second:>3}/{total} s  {} committed, {state}", HumanCount(committed));
        if !self.bar.is_hidden() {
            self.bar.set_position(elapsed.as_millis() as u64);
            self.bar.set_message(line);
        } else if second > self.last_second {
            self.last_second = second;
            note(line);
        }
    }

    /// Clears the bar for good.
    pub(crate) fn end_load(&self) {
        self.bar.finish_and_clear();
    }
}
