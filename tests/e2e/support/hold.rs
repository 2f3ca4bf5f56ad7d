//! Lets a test decide when a stand-in answers.

use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use super::{WAIT_LIMIT, wait_until};

#[derive(Default)]
struct State {
    reached: bool,
    released: bool,
}

/// A point in a stand-in's script at which it waits until the test releases it.
#[derive(Clone, Default)]
pub(crate) struct Hold {
    state: Arc<Mutex<State>>,
    changed: Arc<Condvar>,
}

impl Hold {
    /// For the script. It gives up later than the test does, so that giving up never makes a test pass.
    pub(crate) fn wait_for_release(&self) {
        let mut state = self.state.lock();
        state.reached = true;
        self.changed.wait_while_for(&mut state, |state| !state.released, 2 * WAIT_LIMIT);
    }

    #[track_caller]
    pub(crate) fn wait_until_reached(&self) {
        wait_until("the stand-in to hold a reply", || self.state.lock().reached);
    }

    /// From now on the script does not wait.
    pub(crate) fn release(&self) {
        self.state.lock().released = true;
        self.changed.notify_all();
    }
}
