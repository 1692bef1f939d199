//! Interns ids as they are read, so that a repeat or an excess stops the reader where it stands.

use std::collections::HashMap;

use flashorder_ordering::{MAX_ROWS, MAX_WINDOW, Window, WindowError};

use crate::error::excerpt;

pub(super) struct Id {
    pub(super) name: String,
    /// How many rows hold it.
    pub(super) holders: usize,
    last_row: usize,
}

/// Rows of ids, which are numbered in the order of their first appearance.
#[derive(Default)]
pub(super) struct IdRows {
    numbers: HashMap<String, u32>,
    ids: Vec<Id>,
    rows: Vec<Vec<u32>>,
}

impl IdRows {
    pub(super) fn ids(&self) -> &[Id] {
        &self.ids
    }

    pub(super) fn rows(&self) -> &[Vec<u32>] {
        &self.rows
    }

    pub(super) fn row(&self, row: usize) -> impl ExactSizeIterator<Item = &Id> + Clone {
        self.rows[row].iter().map(|&number| &self.ids[number as usize])
    }

    pub(super) fn start_row(&mut self) -> Result<(), String> {
        if self.rows.len() == MAX_ROWS {
            return Err(format!("more than {MAX_ROWS} rows; give one row for each replica"));
        }
        self.rows.push(Vec::new());
        Ok(())
    }

    /// Appends to the row that was started last.
    pub(super) fn push(&mut self, name: &str) -> Result<(), String> {
        let row = self.rows.len();
        let number = match self.numbers.get(name) {
            Some(&number) => number,
            None if self.ids.len() == MAX_WINDOW => return Err(too_many_ids()),
            None => {
                let number = self.ids.len() as u32;
                self.numbers.insert(name.into(), number);
                self.ids.push(Id { name: name.into(), holders: 0, last_row: 0 });
                number
            }
        };
        let id = &mut self.ids[number as usize];
        if id.last_row == row {
            return Err(format!(
                "the id {} is repeated; a row is one replica's order, so keep only the first",
                excerpt(name)
            ));
        }
        id.last_row = row;
        id.holders += 1;
        self.rows[row - 1].push(number);
        Ok(())
    }

    /// Renumbers the ids in byte order, which is how engines break ties.
    pub(super) fn finish(mut self) -> Result<(Vec<String>, Window), WindowError> {
        let mut sorted: Vec<_> = self.numbers.into_iter().collect();
        sorted.sort_unstable();
        let mut rank = vec![0; sorted.len()];
        for (place, (_, number)) in (0..).zip(&sorted) {
            rank[*number as usize] = place;
        }
        for number in self.rows.iter_mut().flatten() {
            *number = rank[*number as usize];
        }
        let window = Window::new(sorted.len(), self.rows)?;
        Ok((sorted.into_iter().map(|(name, _)| name).collect(), window))
    }
}

pub(super) fn too_many_ids() -> String {
    format!("more than {MAX_WINDOW} ids, the limit of one window; split them up")
}
