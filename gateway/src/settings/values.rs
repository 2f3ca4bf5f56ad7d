//! Kinds of value that several sections of the configuration share.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use packgate_engine::Given;
use packgate_protocols::{Number, SignalType};
use serde::Deserialize;

/// The default of `max_connections`.
pub(crate) fn default_max_connections() -> usize {
    256
}

/// A length of time such as `"200ms"`, `"1s"` or `"90d"`: at least a millisecond, at most a century.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub(crate) struct Interval(pub Duration);

impl Interval {
    /// The given length, or `default` if the key is not there.
    pub(crate) fn or(given: Option<Self>, default: Duration) -> Duration {
        given.map_or(default, |interval| interval.0)
    }
}

impl TryFrom<toml::Value> for Interval {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        let allowed = Duration::from_millis(1)..=Duration::from_hours(24 * 36_525);
        match value.as_str().map(humantime::parse_duration) {
            Some(Ok(duration)) if allowed.contains(&duration) => Ok(Self(duration)),
            Some(Ok(_)) => Err(format!("{value} is not between 1ms and 100 years")),
            _ => Err(format!("{value} is not a length of time; write it with a unit, like \"200ms\" or \"1s\"")),
        }
    }
}

/// An [`Interval`] that may also be 0.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub(crate) struct Pause(pub Duration);

impl TryFrom<toml::Value> for Pause {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        match value.as_str().map(humantime::parse_duration) {
            Some(Ok(Duration::ZERO)) => Ok(Self(Duration::ZERO)),
            _ => Interval::try_from(value).map(|interval| Self(interval.0)),
        }
    }
}

/// The value of a `listen` key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Listen(pub SocketAddr);

impl Listen {
    /// A port on loopback.
    pub(crate) fn loopback(port: u16) -> Self {
        Self(SocketAddr::from(([127, 0, 0, 1], port)))
    }
}

impl TryFrom<String> for Listen {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let address = text.strip_prefix("localhost:").map_or_else(|| text.clone(), |port| format!("127.0.0.1:{port}"));
        let address =
            address.parse().map_err(|_| format!("{text:?} is not an IP address and port like \"127.0.0.1:5020\""))?;
        Ok(Self(address))
    }
}

/// The value of a `write_from` key: addresses, or networks such as `"192.0.2.0/24"`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
pub(crate) struct AllowList(Vec<Network>);

impl AllowList {
    pub(crate) fn allows(&self, peer: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(peer.to_canonical()))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
struct Network {
    address: IpAddr,
    host_bits: u32,
}

impl Network {
    fn contains(self, peer: IpAddr) -> bool {
        let differing = match (self.address, peer) {
            (IpAddr::V4(a), IpAddr::V4(b)) => u128::from(a.to_bits() ^ b.to_bits()),
            (IpAddr::V6(a), IpAddr::V6(b)) => a.to_bits() ^ b.to_bits(),
            _ => return false,
        };
        differing.unbounded_shr(self.host_bits) == 0
    }
}

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let parse = || {
            let (address, prefix) = text.split_once('/').map_or((text.as_str(), None), |(a, p)| (a, Some(p)));
            let address: IpAddr = address.parse().ok()?;
            let width: u32 = if address.is_ipv4() { 32 } else { 128 };
            let prefix = prefix.map_or(Some(width), |prefix| prefix.parse().ok())?;
            Some(Self { address, host_bits: width.checked_sub(prefix)? })
        };
        parse().ok_or_else(|| format!("{text:?} is not an IP address, or a network like \"192.0.2.0/24\""))
    }
}

/// A number or a text, where a key takes either.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(untagged, expecting = "expected a number or a string")]
pub(crate) enum NumberOrText {
    Number(f64),
    Text(String),
}

/// What a recipe or a request wants written to a tag.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(untagged, expecting = "expected a number or a string, or true or false")]
pub(crate) enum ValueToWrite {
    Number(Number),
    Boolean(bool),
    Text(String),
}

impl ValueToWrite {
    /// A 64-bit integer may come as a string of digits, since not every writer of JSON or TOML can hold it.
    pub(crate) fn for_type(self, data_type: SignalType) -> Given {
        match self {
            Self::Number(number) => Given::Number(number),
            Self::Boolean(flag) => Given::Boolean(flag),
            Self::Text(digits) if data_type.is_64_bit() && !data_type.is_float() => Given::Typed(digits),
            Self::Text(text) => Given::Text(text),
        }
    }
}

/// Checks the address of a machine that is reached over plain TCP.
pub(crate) fn host_and_port(address: &str) -> Result<String, String> {
    let (host, port) = address.rsplit_once(':').unwrap_or_default();
    if host.is_empty() || host.contains([' ', '/']) || !port.parse::<u16>().is_ok_and(|port| port != 0) {
        return Err(format!("the address {address:?} is not a host and port like \"192.0.2.10:50000\""));
    }
    Ok(address.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn write_from_takes_addresses_and_networks() {
        let list = AllowList(["127.0.0.2", "192.0.2.0/24"].map(|text| text.to_owned().try_into().unwrap()).into());
        for (peer, allowed) in [
            ("127.0.0.2", true),
            ("::ffff:127.0.0.2", true),
            ("127.0.0.1", false),
            ("192.0.2.255", true),
            ("192.0.3.0", false),
            ("::1", false),
        ] {
            assert_eq!(list.allows(peer.parse().unwrap()), allowed, "{peer}");
        }
        assert!(Network::try_from("192.0.2.0/33".to_owned()).is_err());
    }
}
