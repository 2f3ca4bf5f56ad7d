//! The lines that wait for the log's reader.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

pub(super) struct Queue {
    /// In bytes.
    limit: usize,
    state: Mutex<State>,
    changed: Condvar,
    /// Lines that did not fit, or could not be written.
    pub dropped: Arc<AtomicU64>,
}

#[derive(Default)]
struct State {
    lines: VecDeque<Vec<u8>>,
    /// Includes the line that is being written.
    bytes: usize,
    /// Dropped lines that the log has not told of yet.
    unreported: u64,
}

impl Queue {
    pub(super) fn new(limit: usize) -> Self {
        Self { limit, state: Mutex::default(), changed: Condvar::new(), dropped: Arc::default() }
    }

    /// Drops the line if it does not fit.
    pub(super) fn push(&self, line: &[u8]) {
        self.push_within(line, self.limit);
    }

    pub(super) fn push_beyond_limit(&self, line: &[u8]) {
        self.push_within(line, usize::MAX);
    }

    fn push_within(&self, line: &[u8], limit: usize) {
        let mut state = self.state.lock();
        if state.bytes + line.len() > limit {
            return self.count_dropped(&mut state);
        }
        state.bytes += line.len();
        state.lines.push_back(line.to_vec());
        self.changed.notify_all();
    }

    fn count_dropped(&self, state: &mut State) {
        state.unreported += 1;
        self.dropped.fetch_add(1, Ordering::Relaxed);
    }

    /// Waits for a line and writes it. Returns how many were dropped, once there is room to say so.
    pub(super) fn write_next(&self, output: &mut impl Write) -> Option<u64> {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.lines.is_empty());
        let line = state.lines.pop_front()?;
        drop(state);
        let written = output.write_all(&line);

        let mut state = self.state.lock();
        state.bytes -= line.len();
        self.changed.notify_all();
        if written.is_err() {
            self.count_dropped(&mut state);
            return None;
        }
        let can_report = state.unreported > 0 && state.bytes <= self.limit / 2;
        can_report.then(|| std::mem::take(&mut state.unreported))
    }

    pub(super) fn wait_until_written(&self, timeout: Duration) {
        self.changed.wait_while_for(&mut self.state.lock(), |state| state.bytes > 0, timeout);
    }
}

/// The formatter hands over each line in one piece.
impl Write for &Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_that_do_not_fit_are_counted_and_reported_once_there_is_room() {
        let queue = Queue::new(6);
        for line in ["a\n", "b\n", "c\n", "d\n", "e\n"] {
            queue.push(line.as_bytes());
        }
        queue.push_beyond_limit(b"!\n");
        let mut output = Vec::new();
        let reports = [(); 4].map(|()| queue.write_next(&mut output));
        assert_eq!(output, b"a\nb\nc\n!\n");
        assert_eq!(reports, [None, None, Some(2), None]);
        assert_eq!(queue.dropped.load(Ordering::Relaxed), 2);
    }

    #[test]
    fn a_line_that_cannot_be_written_is_reported_after_one_that_can() {
        let queue = Queue::new(100);
        queue.push(b"a\n");
        queue.push(b"b\n");
        let mut full_disk: &mut [u8] = &mut [];
        assert_eq!(queue.write_next(&mut full_disk), None);
        assert_eq!(queue.write_next(&mut Vec::new()), Some(1));
    }
}
