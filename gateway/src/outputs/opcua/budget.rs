//! Counts the memory that clients make the server keep, for each client and for all.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hasher};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Weak};

use opcua::types::{BinaryEncodable, ContextOwned, Variant};
use parking_lot::Mutex;

/// The digest of a client's certificate. All clients without one count as a single client.
pub(super) type ClientKey = Option<[u8; 32]>;

pub(super) struct Budget {
    limits: (usize, usize),
    used: Arc<AtomicUsize>,
    accounts: Mutex<HashMap<ClientKey, Weak<Account>>>,
}

impl Budget {
    /// `limits` are for one client and for all.
    pub(super) fn new(limits: (usize, usize)) -> Self {
        Self { limits, used: Arc::default(), accounts: Mutex::default() }
    }

    pub(super) fn account(&self, client: ClientKey) -> Arc<Account> {
        let mut accounts = self.accounts.lock();
        accounts.get(&client).and_then(Weak::upgrade).unwrap_or_else(|| {
            accounts.retain(|_, account| account.strong_count() > 0);
            let account = Account { limits: self.limits, used: AtomicUsize::new(0), used_by_all: self.used.clone() };
            let account = Arc::new(account);
            accounts.insert(client, Arc::downgrade(&account));
            account
        })
    }
}

pub(super) struct Account {
    limits: (usize, usize),
    used: AtomicUsize,
    used_by_all: Arc<AtomicUsize>,
}

impl Account {
    pub(super) fn charge(self: &Arc<Self>) -> Charge {
        Charge { account: self.clone(), bytes: 0 }
    }

    fn room(&self) -> usize {
        let own = self.limits.0.saturating_sub(self.used.load(Ordering::Relaxed));
        own.min(self.limits.1.saturating_sub(self.used_by_all.load(Ordering::Relaxed)))
    }

    /// Whether it is the limit for all that leaves little room.
    pub(super) fn are_all_short(&self) -> bool {
        self.used_by_all.load(Ordering::Relaxed) + self.limits.0 / 4 > self.limits.1
    }

    /// Whether what is only kept in case it is needed has to give way.
    pub(super) fn is_short(&self) -> bool {
        self.room() < self.limits.0 / 4
    }
}

/// Memory that counts against an account until this is dropped.
pub(super) struct Charge {
    pub account: Arc<Account>,
    bytes: usize,
}

impl Charge {
    #[must_use]
    pub(super) fn try_add(&mut self, bytes: usize) -> bool {
        let fits = bytes <= self.account.room();
        if fits {
            self.bytes += bytes;
            self.account.used.fetch_add(bytes, Ordering::Relaxed);
            self.account.used_by_all.fetch_add(bytes, Ordering::Relaxed);
        }
        fits
    }

    /// Returns false, and changes nothing, if the other account has no room. Both must be of one budget.
    #[must_use]
    pub(super) fn move_to(&mut self, other: &Arc<Account>) -> bool {
        let fits =
            Arc::ptr_eq(&self.account, other) || other.used.load(Ordering::Relaxed) + self.bytes <= other.limits.0;
        if fits {
            self.account.used.fetch_sub(self.bytes, Ordering::Relaxed);
            other.used.fetch_add(self.bytes, Ordering::Relaxed);
            self.account = other.clone();
        }
        fits
    }

    pub(super) fn release(&mut self, bytes: usize) {
        debug_assert!(bytes <= self.bytes);
        self.bytes -= bytes;
        self.account.used.fetch_sub(bytes, Ordering::Relaxed);
        self.account.used_by_all.fetch_sub(bytes, Ordering::Relaxed);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.release(self.bytes);
    }
}

/// Only encoding uses it, which changes nothing in it.
static ENCODING: LazyLock<ContextOwned> = LazyLock::new(ContextOwned::default);

/// About the memory that a value holds outside itself. With the size of a `Variant`, it is no less than its encoding.
pub(super) fn weight(value: &Variant) -> usize {
    const ALLOCATION: usize = 64;
    match value {
        Variant::Empty | Variant::Boolean(_) | Variant::StatusCode(_) => 0,
        number if number.is_numeric() => 0,
        Variant::Array(array) => ALLOCATION + weight_of_all(&array.values),
        other => ALLOCATION + other.byte_len(&ENCODING.context()),
    }
}

pub(super) fn weight_of_all(values: &[Variant]) -> usize {
    size_of_val(values) + values.iter().map(weight).sum::<usize>()
}

/// Stands in for a value that would cost too much to keep, to tell whether it has changed.
pub(super) fn fingerprint(value: &Variant) -> u64 {
    let mut bytes = Vec::new();
    // What cannot be encoded cannot be sent either, so it does not matter whether it has changed.
    let _ = value.encode(&mut bytes, &ENCODING.context());
    let mut hasher = DefaultHasher::new();
    hasher.write(&bytes);
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_has_its_own_limit_within_that_of_all() {
        let budget = Budget::new((100, 150));
        let [mut first, mut again, mut other] = [None, None, Some([1; 32])].map(|key| budget.account(key).charge());
        assert!(first.try_add(60) && again.try_add(40) && !again.try_add(1));
        assert!(other.try_add(50) && !other.try_add(1));
        drop(first);
        assert!(other.try_add(50) && !other.try_add(1));
    }
}
