//! Checks passwords: slowly for those who guess, and without holding up a Stop.
//!
//! A right password waits for its turn like a wrong one. If it passed at once, a guesser could try many in parallel
//! and take silence for "wrong". What keeps the wait short is that only new guesses use up a turn, and that Stops
//! take turns only with each other.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::auth::{self, User};
use super::logging::{rationed, shortened};

/// How long a failed login takes, and how long a new guess delays the next login in its queue.
const PENALTY: Duration = Duration::from_secs(1);
/// A login that has waited this long behind failed ones fails too.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
const REMEMBERED_FAILURES: usize = 1024;

/// Where a login comes from, and what it is for.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Origin {
    Address(IpAddr),
    /// It comes with a Stop or an Abort.
    StopFrom(IpAddr),
}

type KeyedDigest = [u8; 32];

/// The logins of one queue take turns, so that guessing in parallel gains nothing.
#[derive(PartialEq, Eq, Hash)]
enum Queue {
    Address(IpAddr),
    Stops { from: IpAddr, name: KeyedDigest },
}

pub(super) struct Logins {
    /// When the next turn of each queue may begin.
    queues: Mutex<HashMap<Queue, Arc<AsyncMutex<Instant>>>>,
    /// One hash at a time, and one more for Stops: each takes 19 MiB.
    hashing: Arc<AsyncMutex<()>>,
    hashing_for_stops: Arc<AsyncMutex<()>>,
    /// Each user's last good login, since HTTP Basic sends it with every request.
    right: Mutex<HashMap<String, KeyedDigest>>,
    /// Recent failures. A client with an old password repeats one, and learns nothing by that.
    wrong: Mutex<VecDeque<KeyedDigest>>,
    key: [u8; 32],
}

impl Default for Logins {
    fn default() -> Self {
        Self {
            queues: Mutex::default(),
            hashing: Arc::default(),
            hashing_for_stops: Arc::default(),
            right: Mutex::default(),
            wrong: Mutex::default(),
            key: auth::random(),
        }
    }
}

impl Logins {
    /// Whether the password is that of `user`, who is the one called `name` if there is any.
    pub(super) async fn verify(&self, user: Option<&User>, name: &str, password: &str, origin: Origin) -> bool {
        let hash = user.map_or("", |user| &user.password_hash);
        let login = self.digest(&[name, hash, password]);
        if self.has_failed(&login) {
            return fail(name, origin, Instant::now() + PENALTY).await;
        }
        let Ok(mut turn) = timeout(LONGEST_WAIT, self.wait_for_turn(name, origin)).await else {
            return fail(name, origin, Instant::now()).await;
        };
        let began = Instant::now();
        if !self.has_failed(&login) {
            // Charged in advance, so that hanging up does not escape it.
            *turn = began + PENALTY;
            if let Some(user) = user
                && (self.has_passed(name, &login) || self.matches_hash(user, password, origin).await)
            {
                *turn = began;
                self.right.lock().insert(name.to_owned(), login);
                return true;
            }
            self.remember_failure(login);
        }
        drop(turn);
        // Counted from before the hashing, so that an unknown name takes as long as a known one.
        fail(name, origin, began + PENALTY).await
    }

    fn digest(&self, parts: &[&str]) -> KeyedDigest {
        let mut digest = Sha256::new_with_prefix(self.key);
        for part in parts {
            digest.update(part.len().to_le_bytes());
            digest.update(part);
        }
        digest.finalize().into()
    }

    fn has_passed(&self, name: &str, login: &KeyedDigest) -> bool {
        self.right.lock().get(name).is_some_and(|known| known.ct_eq(login).into())
    }

    fn has_failed(&self, login: &KeyedDigest) -> bool {
        self.wrong.lock().contains(login)
    }

    fn remember_failure(&self, login: KeyedDigest) {
        let mut wrong = self.wrong.lock();
        wrong.push_front(login);
        wrong.truncate(REMEMBERED_FAILURES);
    }

    async fn wait_for_turn(&self, name: &str, origin: Origin) -> OwnedMutexGuard<Instant> {
        let queue = match origin {
            Origin::Address(address) => Queue::Address(address),
            Origin::StopFrom(from) => Queue::Stops { from, name: self.digest(&[name]) },
        };
        let turn = self.join(queue).lock_owned().await;
        let left = turn.saturating_duration_since(Instant::now());
        if !left.is_zero() {
            sleep(left).await;
        }
        turn
    }

    fn join(&self, queue: Queue) -> Arc<AsyncMutex<Instant>> {
        let now = Instant::now();
        let mut queues = self.queues.lock();
        // Only when the table would grow, so that a flood does not search it for each login.
        if queues.len() == queues.capacity() {
            queues.retain(|_, next| Arc::strong_count(next) > 1 || next.try_lock().is_ok_and(|next| *next > now));
        }
        queues.entry(queue).or_insert_with(|| Arc::new(AsyncMutex::new(now))).clone()
    }

    async fn matches_hash(&self, user: &User, password: &str, origin: Origin) -> bool {
        let hashing = if matches!(origin, Origin::StopFrom(_)) { &self.hashing_for_stops } else { &self.hashing };
        let one_at_a_time = hashing.clone().lock_owned().await;
        let user = user.clone();
        let password = password.to_owned();
        let check = move || {
            let _held = one_at_a_time;
            user.has_password(&password)
        };
        tokio::task::spawn_blocking(check).await.unwrap_or(false)
    }
}

/// Logs a failure, and gives false at the time `until`.
async fn fail(name: &str, origin: Origin, until: Instant) -> bool {
    let (Origin::Address(from) | Origin::StopFrom(from)) = origin;
    rationed!(warn, user = shortened(name), %from, "login failed");
    sleep_until(until).await;
    false
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use futures::FutureExt;
    use futures::future::join_all;

    use super::*;
    use crate::runtime::auth::Role;

    const PEER: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
    const ANY: Origin = Origin::Address(PEER);
    const STOP: Origin = Origin::StopFrom(PEER);

    fn operator() -> User {
        User { name: "ops".to_owned(), role: Role::Operator, password_hash: auth::hash_password("right").unwrap() }
    }

    /// Starts all logins at once. Gives for each whether it passed, and after how many simulated seconds.
    async fn try_together(tries: &[(&str, &str, Origin)]) -> Vec<(bool, u64)> {
        let operator = operator();
        let logins = Logins::default();
        let began = Instant::now();
        let results = tries.iter().map(async |&(name, password, origin)| {
            let user = Some(&operator).filter(|user| user.name == name);
            let passed = logins.verify(user, name, password, origin).await;
            (passed, began.elapsed().as_secs())
        });
        join_all(results).await
    }

    #[tokio::test(start_paused = true)]
    async fn guesses_are_tried_one_a_second_and_a_right_one_is_not_told_sooner() {
        for origin in [ANY, STOP] {
            let tries = ["right", "a", "b", "right"].map(|password| ("ops", password, origin));
            assert_eq!(try_together(&tries).await, [(true, 0), (false, 1), (false, 2), (true, 2)], "{origin:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_wrong_password_that_is_repeated_uses_up_one_turn() {
        let mut tries = vec![("ops", "old", STOP); 20];
        tries.push(("ops", "right", STOP));
        assert_eq!(try_together(&tries).await[20], (true, 1));
    }

    #[tokio::test(start_paused = true)]
    async fn a_stop_waits_neither_for_other_requests_nor_for_other_names() {
        let tries = [("ops", "a", ANY), ("nobody", "b", ANY), ("nobody", "right", STOP), ("ops", "right", STOP)];
        assert_eq!(try_together(&tries).await, [(false, 1), (false, 2), (false, 1), (true, 0)]);
    }

    #[tokio::test(start_paused = true)]
    async fn hanging_up_does_not_escape_the_penalty() {
        let operator = operator();
        let logins = Logins::default();
        let began = Instant::now();
        assert_eq!(logins.verify(Some(&operator), "ops", "a", ANY).now_or_never(), None);
        assert!(logins.verify(Some(&operator), "ops", "right", ANY).await);
        assert!(began.elapsed() >= PENALTY);
    }
}
