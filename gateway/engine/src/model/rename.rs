//! Which recorded names make up the past of a renamed machine, and what it carries on with.

use super::{Memory, Times};

/// A machine's `formerly`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rename {
    pub name: String,
    /// Names that no machine has any more.
    pub formerly: Vec<String>,
    /// The machine that had this name, and has given its own in exchange.
    pub swapped_with: Option<String>,
}

impl Rename {
    /// The names under which the machine's past may be kept. A swap is made only once:
    /// `swapped_with` gives [`Memory::swapped_with`] of what is kept under a name.
    pub fn sources(&self, swapped_with: impl Fn(&str) -> Option<String>) -> Vec<&str> {
        let is_done = |other: &String| {
            swapped_with(&self.name).as_ref() == Some(other) && swapped_with(other).as_ref() == Some(&self.name)
        };
        let last = self.swapped_with.as_ref().filter(|other| !is_done(other)).unwrap_or(&self.name);
        self.formerly.iter().chain([last]).map(String::as_str).collect()
    }

    /// Whether these [sources](Self::sources) leave nothing to carry over.
    pub fn is_settled(&self, sources: &[&str], is_kept: impl Fn(&str) -> bool) -> bool {
        sources.contains(&self.name.as_str()) && !self.formerly.iter().any(|name| is_kept(name))
    }

    /// Makes one memory of those that were kept under its [sources](Self::sources).
    pub fn inherit(&self, mut memories: Vec<Memory>) -> Memory {
        memories.sort_by_key(|memory| memory.time);
        let joined = memories.into_iter().reduce(join).unwrap_or_default();
        Memory { swapped_with: self.swapped_with.clone(), ..joined }
    }
}

/// Totals add up. Counting goes on from the later readings.
fn join(earlier: Memory, mut later: Memory) -> Memory {
    let was_never_read = later.counters.is_empty() && later.times == Times::default();
    if was_never_read {
        return Memory { gate: later.gate, ..earlier };
    }
    later.stored = None;
    later.terms.add(earlier.terms);
    later.production.add(earlier.production, 1.0);
    for (tag, counter) in earlier.counters {
        let total = counter.total().unwrap_or(0.0);
        later.counters.entry(tag).and_modify(|later| later.add_to_total(total)).or_insert(counter);
    }
    later.times.packml.add_earlier(&earlier.times.packml);
    later.times.total.add_earlier(&earlier.times.total);
    for (state, time) in earlier.times.ws {
        *later.times.ws.entry(state).or_default() += time;
    }
    later.orders.add_earlier(earlier.orders, earlier.production, earlier.time);
    later
}
