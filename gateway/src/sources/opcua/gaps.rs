//! The nodes whose children a server has not all shown. What was not seen there may exist, so they are browsed again.

use std::fmt;
use std::sync::Arc;

use opcua::types::{NodeId, StatusCode};

use super::browse::Children;
use super::connection::Connection;
use super::recheck_period;

/// How many of them a message names.
const NAMED: usize = 3;

#[derive(Clone)]
struct Gap {
    node: NodeId,
    name: String,
    status: StatusCode,
}

#[derive(Clone, Default)]
pub(super) struct Gaps(Vec<Gap>);

impl Gaps {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Notes the node if its list of children is not whole.
    pub(super) fn note(&mut self, node: &NodeId, name: &str, children: &Children) {
        self.0.extend(children.held_back.map(|status| Gap { node: node.clone(), name: name.to_owned(), status }));
    }

    /// Asks for one after the other, and ends when the server shows one of them whole.
    pub(super) async fn closed(self, connection: Arc<Connection>) {
        for gap in self.0.iter().cycle() {
            tokio::time::sleep(recheck_period(&connection.timing)).await;
            if connection.shows_all_children(&gap.node).await {
                return;
            }
        }
    }
}

impl fmt::Display for Gaps {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let named = self.0.iter().take(NAMED).map(|gap| format!("{} ({}, {})", gap.name, gap.node, gap.status));
        write!(f, "the server does not show all children of {}", named.collect::<Vec<_>>().join(", "))?;
        match self.0.len().saturating_sub(NAMED) {
            0 => Ok(()),
            others => write!(f, " and {others} more nodes"),
        }
    }
}
