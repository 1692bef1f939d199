//! Numbers and users' texts, as they are shown.

pub(super) use flashorder_text::printable;

/// Stands for a figure that does not exist.
pub(super) const ABSENT: &str = "-";

/// With commas between the thousands.
pub(super) fn number(value: f64, decimals: usize) -> String {
    if !value.is_finite() {
        return ABSENT.into();
    }
    let mut text = format!("{value:.decimals$}");
    let first_digit = usize::from(text.starts_with('-'));
    let mut group = text.find('.').unwrap_or(text.len());
    while group > first_digit + 3 {
        group -= 3;
        text.insert(group, ',');
    }
    text
}

/// Such as `1 run` or `3 runs`.
pub(super) fn count(how_many: usize, noun: &str) -> String {
    format!("{} {noun}{}", number(how_many as f64, 0), if how_many == 1 { "" } else { "s" })
}

/// Printable, and short enough for a chart, where text cannot wrap.
pub(super) fn brief(text: &str) -> String {
    const LONGEST: usize = 28;
    let text = printable(text);
    match text.char_indices().nth(LONGEST) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text,
    }
}

/// The distinct items, in order of first appearance.
pub(super) fn distinct<T: PartialEq>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    gather(items.into_iter().map(|item| (item, ()))).into_iter().map(|(item, _)| item).collect()
}

/// The values of each key, in order of first appearance.
pub(super) fn gather<K: PartialEq, V>(pairs: impl IntoIterator<Item = (K, V)>) -> Vec<(K, Vec<V>)> {
    let mut groups: Vec<(K, Vec<V>)> = Vec::new();
    for (key, value) in pairs {
        match groups.iter_mut().find(|group| group.0 == key) {
            Some(group) => group.1.push(value),
            None => groups.push((key, vec![value])),
        }
    }
    groups
}
