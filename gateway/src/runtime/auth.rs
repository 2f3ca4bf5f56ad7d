//! Users, their passwords and their roles.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use argon2::password_hash::SaltString;
use argon2::{Argon2, PasswordHash, PasswordHasher, PasswordVerifier};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::Config;
use crate::settings::Problem;

/// What each failed login costs whoever tries next from the same place.
const PENALTY: Duration = Duration::from_secs(1);
/// A login that has waited this long behind failed ones fails too.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    Viewer,
    Operator,
}

/// A `[[user]]` of the configuration.
#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct User {
    pub name: String,
    pub role: Role,
    pub password_hash: String,
}

impl User {
    /// The role that this login has now: none once the user has been removed or given another password.
    pub(crate) fn role_in(&self, config: &Config) -> Option<Role> {
        config.user(&self.name).filter(|now| now.password_hash == self.password_hash).map(|now| now.role)
    }
}

pub(crate) fn check(users: &[User]) -> Result<(), Problem> {
    let valid = |user: &User| {
        PasswordHash::new(&user.password_hash).is_ok_and(|hash| {
            argon2::Algorithm::try_from(hash.algorithm).is_ok()
                && argon2::Params::try_from(&hash).is_ok()
                && hash.hash.is_some()
        })
    };
    users.iter().position(|user| !valid(user)).map_or(Ok(()), |position| {
        let message = "`password_hash` is not an argon2 hash; make one with `packgate hash-password`";
        Err(Problem::at(&["user", &position.to_string(), "password_hash"], message))
    })
}

pub(crate) fn hash_password(password: &str) -> anyhow::Result<String> {
    let salt = SaltString::encode_b64(&random::<16>()).map_err(|error| anyhow!(error))?;
    Ok(Argon2::default().hash_password(password.as_bytes(), &salt).map_err(|error| anyhow!(error))?.to_string())
}

/// Bytes that nobody can guess.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system provides randomness");
    bytes
}

/// Checks passwords, slowly for those who get them wrong.
pub(crate) struct Logins {
    /// Attempts from one place take turns, so that guessing in parallel gains nothing.
    turns: Mutex<HashMap<String, Arc<tokio::sync::Mutex<()>>>>,
    /// One hash at a time: each takes 19 MiB.
    hashing: Arc<tokio::sync::Mutex<()>>,
    /// A keyed digest of each user's last good password, since HTTP Basic sends it with every request.
    known: Mutex<HashMap<String, [u8; 32]>>,
    key: [u8; 32],
}

impl Default for Logins {
    fn default() -> Self {
        Self { turns: Mutex::default(), hashing: Arc::default(), known: Mutex::default(), key: random() }
    }
}

impl Logins {
    /// The user's role if the password is right. Without `peer`, failures slow down the name they were for.
    pub(crate) async fn verify(
        &self,
        users: &[User],
        name: &str,
        password: &str,
        peer: Option<IpAddr>,
    ) -> Option<Role> {
        let user = users.iter().find(|user| user.name == name);
        let place = peer.map_or_else(
            || user.map(|user| format!("user {}", user.name)).unwrap_or_default(),
            |peer| peer.to_string(),
        );
        let turn = {
            let mut turns = self.turns.lock();
            turns.retain(|_, turn| Arc::strong_count(turn) > 1);
            turns.entry(place).or_default().clone()
        };
        let turn = tokio::time::timeout(LONGEST_WAIT, turn.lock_owned()).await.ok()?;

        // An unknown name takes as long as a known one.
        let hash = user.or(users.first()).map(|user| user.password_hash.clone()).unwrap_or_default();
        let digest: [u8; 32] =
            Sha256::new_with_prefix(self.key).chain_update(&hash).chain_update(password).finalize().into();
        if self.known.lock().get(name).is_some_and(|known| known.ct_eq(&digest).into()) {
            return user.map(|user| user.role);
        }
        // The penalty runs in a task of its own, so that hanging up does not escape it.
        let hashing = self.hashing.clone();
        let password = password.to_owned();
        let role = user.map(|user| user.role);
        let shown = name[..name.floor_char_boundary(100)].to_owned();
        let attempt = tokio::spawn(async move {
            let one_at_a_time = hashing.lock().await;
            let matches = move || {
                PasswordHash::new(&hash)
                    .is_ok_and(|hash| Argon2::default().verify_password(password.as_bytes(), &hash).is_ok())
            };
            let right = tokio::task::spawn_blocking(matches).await.unwrap_or(false);
            drop(one_at_a_time);
            let role = role.filter(|_| right);
            if role.is_none() {
                tracing::warn!(user = shown, from = peer.map(tracing::field::display), "login failed");
                tokio::time::sleep(PENALTY).await;
            }
            drop(turn);
            role
        });
        let role = attempt.await.ok()??;
        self.known.lock().insert(name.to_owned(), digest);
        Some(role)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn wrong_passwords_from_one_place_are_tried_one_a_second_even_in_parallel() {
        let users =
            [User { name: "ops".to_owned(), role: Role::Operator, password_hash: hash_password("right").unwrap() }];
        let logins = Logins::default();
        let peer = Some([127, 0, 0, 1].into());
        let began = tokio::time::Instant::now();
        assert_eq!(logins.verify(&users, "ops", "right", peer).await, Some(Role::Operator));
        let tries = [("ops", "wrong"), ("nobody", "right"), ("ops", ""), ("ops", "right")];
        let roles =
            futures::future::join_all(tries.map(|(name, password)| logins.verify(&users, name, password, peer))).await;
        assert_eq!(roles, [None, None, None, Some(Role::Operator)]);
        assert!(began.elapsed() >= 3 * PENALTY);
    }
}
