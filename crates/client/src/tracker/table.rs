//! Values by ticket. Tickets are consecutive and mostly settle in order, so a look-up is two
//! indexings into warm memory; a straggler keeps only its own page alive.

use std::collections::VecDeque;

const PAGE: usize = 64;
pub(super) const MAX_LEN: usize = 1 << 18;
/// Reached only if, on average, three quarters of every page have settled.
const MAX_PAGES: usize = 4 * MAX_LEN / PAGE;

struct Page<V> {
    /// Freed once the page has been filled and emptied.
    values: Vec<Option<V>>,
    live: usize,
}

pub(super) struct TicketMap<V> {
    pages: VecDeque<Page<V>>,
    /// The first ticket of the first page.
    start: u64,
    end: u64,
    len: usize,
    allocated: usize,
}

impl<V> TicketMap<V> {
    pub(super) fn new() -> Self {
        Self { pages: VecDeque::new(), start: 0, end: 0, len: 0, allocated: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn is_full(&self) -> bool {
        self.len >= MAX_LEN || self.allocated >= MAX_PAGES
    }

    /// The ticket that the next value will get.
    pub(super) fn end(&self) -> u64 {
        self.end
    }

    pub(super) fn push(&mut self, value: V) {
        if self.end.is_multiple_of(PAGE as u64) {
            self.pages.push_back(Page { values: Vec::with_capacity(PAGE), live: 0 });
            self.allocated += 1;
        }
        let page = self.pages.back_mut().expect("a page stays until it has been filled");
        page.values.push(Some(value));
        page.live += 1;
        self.end += 1;
        self.len += 1;
    }

    fn locate(&self, ticket: u64) -> Option<(usize, usize)> {
        let offset = usize::try_from(ticket.checked_sub(self.start)?).ok()?;
        Some((offset / PAGE, offset % PAGE))
    }

    pub(super) fn get_mut(&mut self, ticket: u64) -> Option<&mut V> {
        let (page, index) = self.locate(ticket)?;
        self.pages.get_mut(page)?.values.get_mut(index)?.as_mut()
    }

    pub(super) fn remove(&mut self, ticket: u64) -> Option<V> {
        let (page, index) = self.locate(ticket)?;
        let page = self.pages.get_mut(page)?;
        let value = page.values.get_mut(index)?.take()?;
        page.live -= 1;
        self.len -= 1;
        if page.live == 0 && page.values.len() == PAGE {
            page.values = Vec::new();
            self.allocated -= 1;
            while self.pages.pop_front_if(|page| page.values.is_empty()).is_some() {
                self.start += PAGE as u64;
            }
        }
        Some(value)
    }

    /// The values from ticket `from` on, in order.
    pub(super) fn iter_from(&mut self, from: u64) -> impl Iterator<Item = (u64, &mut V)> {
        let skipped = self.locate(from).map_or(0, |(page, _)| page).min(self.pages.len());
        let firsts = (self.start + (skipped * PAGE) as u64..).step_by(PAGE);
        firsts
            .zip(self.pages.range_mut(skipped..))
            .flat_map(|(first, page)| (first..).zip(&mut page.values))
            .filter_map(move |(ticket, value)| {
                Some((ticket, value.as_mut().filter(|_| ticket >= from)?))
            })
    }
}
