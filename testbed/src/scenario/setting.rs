//! Changing a scenario's keys from outside its file.

use std::str::FromStr;

use toml::{Table, Value};

const MAX_DEPTH: usize = 8;

/// A value for one key of a scenario. It parses from text such as `workload.rate=5000`, where what
/// is not a TOML value is taken as a string.
#[derive(Clone, Debug, PartialEq)]
pub struct Setting {
    pub(super) key: String,
    value: Value,
    way: Way,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Replace,
    Append,
    Merge,
    Default,
}

impl Setting {
    /// Sets the dotted `key` to `value`, which must be something that TOML can hold.
    pub fn new(key: &str, value: impl serde::Serialize) -> Result<Self, String> {
        let value = Value::try_from(value).map_err(|error| format!("{key}: {error}"))?;
        Ok(Self { key: key.into(), value, way: Way::Replace })
    }

    /// Adds `value` to the list at `key` instead.
    #[must_use]
    pub fn appending(self) -> Self {
        Self { way: Way::Append, ..self }
    }

    /// Adds the keys of `value` to the table at `key` instead.
    #[must_use]
    pub fn merging(self) -> Self {
        Self { way: Way::Merge, ..self }
    }

    /// Sets `key` only if the scenario does not.
    #[must_use]
    pub fn by_default(self) -> Self {
        Self { way: Way::Default, ..self }
    }

    pub(super) fn apply(&self, table: &mut Table) -> Result<(), String> {
        if self.way == Way::Default && has(&table.clone().into(), &self.key) {
            return Ok(());
        }
        if let Some(sweeps) = table.get_mut("sweep").and_then(Value::as_array_mut) {
            sweeps.retain(|sweep| sweep.get("key").and_then(Value::as_str) != Some(&self.key));
        }
        let value = self.value.clone();
        match (self.way, table.get_mut(&self.key).and_then(Value::as_array_mut)) {
            (Way::Replace | Way::Default, _) => set(table, &self.key, value)?,
            (Way::Append, Some(list)) => list.push(value),
            (Way::Append, None) => set(table, &self.key, vec![value].into())?,
            (Way::Merge, _) => {
                let mut changes = Table::new();
                set(&mut changes, &self.key, value)?;
                merge(table, changes);
            }
        }
        Ok(())
    }
}

impl FromStr for Setting {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (key, value) =
            text.split_once('=').ok_or("write KEY=VALUE, such as workload.rate=5000")?;
        let value = value.trim().parse().unwrap_or_else(|_| Value::from(value.trim()));
        Ok(Self { key: key.trim().into(), value, way: Way::Replace })
    }
}

/// Sets a dotted key, and makes the tables on the way to it.
pub(super) fn set(mut table: &mut Table, key: &str, value: Value) -> Result<(), String> {
    let steps: Vec<_> = key.split('.').collect();
    let Some((last, parents)) = steps.split_last().filter(|_| steps.len() <= MAX_DEPTH) else {
        return Err("no key is that deep".into());
    };
    for &step in parents {
        let next = table.entry(step).or_insert_with(|| Table::new().into());
        table = next.as_table_mut().ok_or_else(|| format!("{step} is not a table"))?;
    }
    table.insert((*last).into(), value);
    Ok(())
}

pub(super) fn has(root: &Value, key: &str) -> bool {
    // A list is replaced whole, so what is in it need not be followed.
    let mut steps = key.split('.').take_while(|step| step.parse::<usize>().is_err());
    steps.try_fold(root, |value, step| value.get(step)).is_some()
}

/// Tables are merged key by key. Anything else, lists included, is replaced.
pub(super) fn merge(table: &mut Table, changes: Table) {
    for (key, change) in changes {
        match (table.get_mut(&key), change) {
            (Some(Value::Table(inner)), Value::Table(changes)) => merge(inner, changes),
            (_, change) => drop(table.insert(key, change)),
        }
    }
}

#[test]
fn a_merged_table_keeps_the_keys_that_it_does_not_name() {
    let table = |text: &str| text.parse::<Table>().unwrap();
    let mut scenario = table("committee.options = { accounts = 7, signed = false }");
    let setting = Setting::new("committee.options", table("signed = true")).unwrap();
    setting.merging().apply(&mut scenario).unwrap();
    assert_eq!(scenario, table("committee.options = { accounts = 7, signed = true }"));
}
