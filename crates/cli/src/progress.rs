//! Progress on standard error: a bar on a terminal, and otherwise a line a second.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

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
        let bar = ProgressBar::new(duration.as_millis() as u64)
            .with_style(style("{wide_msg}"))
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
        let sent_for = total.min(second as f64);
        let line = format!("{sent_for:>3}/{total} s  {} committed, {state}", HumanCount(committed));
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

/// Shows a bar on a terminal, and otherwise a line a second.
pub(crate) fn with_progress<T>(
    name: &str,
    unit: &'static str,
    work: impl FnOnce(&(dyn Fn(u64, u64) + Sync)) -> T,
) -> T {
    let bar = ProgressBar::no_length()
        .with_message(unit)
        .with_style(style("{pos}/{len} {msg}, {eta} left"));
    let (start, last_second) = (Instant::now(), AtomicU64::new(0));
    let result = work(&|done, total| {
        bar.set_length(total);
        bar.inc(1);
        let second = start.elapsed().as_secs();
        if bar.is_hidden() && last_second.fetch_max(second, Ordering::Relaxed) < second {
            note(format_args!("{name}: {done}/{total} {unit}"));
        }
    });
    bar.finish_and_clear();
    result
}

fn style(beside: &str) -> ProgressStyle {
    let style = ProgressStyle::with_template(&format!("{{bar:24.cyan/blue}} {beside}"));
    style.expect("the template is valid").progress_chars("━╸─")
}
