//! What every section of the configuration is made of: keys with their lines, problems, and common kinds of value.

mod fingerprint;
mod points;
mod problem;
mod section;
mod values;

use std::path::{Path, PathBuf};

pub(crate) use self::fingerprint::Fingerprint;
pub(crate) use self::points::{Points, TagSettings};
pub(crate) use self::problem::{Document, Problem};
pub(crate) use self::section::{MachineKeys, Section, keys_of};
pub(crate) use self::values::{
    AllowList, Interval, Listen, NumberOrText, Pause, ValueToWrite, default_max_connections, host_and_port,
};

/// Joins a configured path to the file's folder. Backslashes, as typed on Windows, separate folders too.
pub(crate) fn resolve(folder: &Path, path: &Path) -> PathBuf {
    folder.join(path.to_string_lossy().replace('\\', "/"))
}

/// A number written as a key: decimal, or hexadecimal after `0x`.
pub(crate) fn numeric_key<T: TryFrom<i64>>(table: &str, key: &str) -> Result<T, Problem> {
    let number = key.strip_prefix("0x").map_or_else(|| key.parse(), |hex| i64::from_str_radix(hex, 16));
    let number = number.ok().and_then(|number| number.try_into().ok());
    number.ok_or_else(|| Problem::at(&[table, key], format!("{key:?} is not a number that fits here")))
}
