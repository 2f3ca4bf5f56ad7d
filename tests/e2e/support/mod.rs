//! What the end-to-end tests share. Its clients and its machine are written from the wire formats,
//! with none of the gateway's code.

mod control;
mod hold;
mod http;
mod machine;
mod process;

use std::fmt::Debug;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub(crate) use self::control::COMMAND_LOG;
pub(crate) use self::hold::Hold;
pub(crate) use self::http::{Http, Metrics, Pending, Response};
pub(crate) use self::machine::{Answer, FILLER, Machine, frame};
pub(crate) use self::process::{Folder, Gateway, Output, packgate};

/// Far longer than anything should take, since the tests share a busy computer.
pub(crate) const WAIT_LIMIT: Duration = Duration::from_secs(60);

/// `[[user]]` sections for `operator` and `viewer`, whose password is `secret`.
pub(crate) const USERS: &str = include_str!("../../../fixtures/test-users.toml");

/// A file of the `fixtures` folder.
pub(crate) fn fixture(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures").join(path)
}

/// Waits until `probe` gives something.
#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + WAIT_LIMIT;
    loop {
        match probe() {
            Some(found) => return found,
            None => assert!(Instant::now() < deadline, "gave up waiting for {what}"),
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Waits until `holds` does.
#[track_caller]
pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Waits until `probe` gives `expected`, and shows the last value if it never does.
#[track_caller]
pub(crate) fn wait_eq<T: PartialEq + Debug>(mut probe: impl FnMut() -> T, expected: T) {
    let deadline = Instant::now() + WAIT_LIMIT;
    loop {
        let found = probe();
        if found == expected || Instant::now() > deadline {
            return assert_eq!(found, expected);
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}
