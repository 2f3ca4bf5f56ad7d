//! A server's namespaces, whose indexes may change with the PLC's program.

use std::collections::BTreeMap;

use opcua::types::{Identifier, NodeId, Variant};

pub(super) const PACKML: &str = "http://opcfoundation.org/UA/PackML/";
pub(super) const WEIHENSTEPHAN: &str = "http://opcfoundation.org/UA/Weihenstephan/";

/// The URIs, by index.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Namespaces(Vec<String>);

impl Namespaces {
    /// From the value of NamespaceArray.
    pub(super) fn of(array: &Variant) -> Self {
        let text = |uri: &Variant| if let Variant::String(uri) = uri { uri.as_ref().to_owned() } else { String::new() };
        Self(array.as_array().into_iter().flatten().map(text).collect())
    }

    /// As for a server that does not show them.
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn index(&self, uri: &str) -> Option<u16> {
        self.0.iter().position(|known| known == uri)?.try_into().ok()
    }

    pub(super) fn uri(&self, index: u16) -> Option<&str> {
        self.0.get(usize::from(index)).map(String::as_str)
    }

    /// The URI and number of a numeric node id, which is how the standards name their nodes.
    pub(super) fn standard(&self, node: &NodeId) -> Option<(&str, u32)> {
        let Identifier::Numeric(number) = node.identifier else { return None };
        Some((self.uri(node.namespace)?, number))
    }

    /// Whether an index of `earlier` now means something else. Further namespaces at the end change nothing.
    pub(super) fn contradicts(&self, earlier: &Self) -> bool {
        !self.0.is_empty() && !self.0.starts_with(&earlier.0)
    }
}

/// The namespace that each index of the configuration stood for when the gateway first saw it.
#[derive(Default)]
pub(super) struct FirstSeen {
    uris: BTreeMap<u16, String>,
    /// These stand in while the server does not show its namespaces, so that a move is not forgotten.
    latest: Namespaces,
}

/// An index that no longer stands for its namespace.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Change {
    pub index: u16,
    pub old_uri: String,
    pub new_uri: Option<String>,
    /// Where the old namespace is now, if the server still has it.
    pub moved_to: Option<u16>,
}

impl FirstSeen {
    pub(super) fn compare(&mut self, index: u16, now: &Namespaces) -> Option<Change> {
        if !now.is_empty() && self.latest != *now {
            self.latest = now.clone();
        }
        let new_uri = self.latest.uri(index);
        if let Some(uri) = new_uri {
            self.uris.entry(index).or_insert_with(|| uri.to_owned());
        }
        let old_uri = self.uris.get(&index).filter(|old| Some(old.as_str()) != new_uri)?;
        let new_uri = new_uri.map(str::to_owned);
        Some(Change { index, old_uri: old_uri.clone(), new_uri, moved_to: self.latest.index(old_uri) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_move_is_remembered_while_the_namespaces_cannot_be_read() {
        let mut first_seen = FirstSeen::default();
        let mut moved_to = |uris: &[&str]| {
            let now = Namespaces(uris.iter().map(|uri| (*uri).to_owned()).collect());
            first_seen.compare(2, &now).map(|change| change.moved_to)
        };
        assert_eq!(moved_to(&["ua", "server", "plc"]), None);
        assert_eq!(moved_to(&[]), None);
        assert_eq!(moved_to(&["ua", "server", "new"]), Some(None));
        assert_eq!(moved_to(&["ua", "server", "new", "plc"]), Some(Some(3)));
        assert_eq!(moved_to(&[]), Some(Some(3)));
        assert_eq!(moved_to(&["ua", "server", "plc"]), None);
    }
}
