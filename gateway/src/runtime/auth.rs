//! Users, their passwords and their roles.

use anyhow::anyhow;
use argon2::password_hash::SaltString;
use argon2::{Argon2, PasswordHash, PasswordHasher, PasswordVerifier};
use serde::{Deserialize, Serialize};

use super::Config;
use crate::settings::Problem;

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

    /// Takes tens of milliseconds.
    pub(super) fn has_password(&self, password: &str) -> bool {
        PasswordHash::new(&self.password_hash)
            .is_ok_and(|hash| Argon2::default().verify_password(password.as_bytes(), &hash).is_ok())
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
