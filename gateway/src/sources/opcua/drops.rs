//! Finds the nodes, or the length of a Read, that make a server drop the connection. That takes several links.

use opcua::types::NodeId;

/// What links have learnt that ended, one after the other, at a Read which had never worked. It is forgotten when a
/// link ends in any other way, so an excluded node is tried again only when the machine is down anyway.
#[derive(Default)]
pub(super) struct Drops {
    /// The nodes of the last such Read, which the next link reads one by one.
    pub suspects: Vec<NodeId>,
    /// These have each ended two links alone, and are not read.
    pub excluded: Vec<NodeId>,
    /// The most nodes in one Read so far; 0 for no limit.
    pub read_limit: usize,
}

impl Drops {
    pub(super) fn note(&mut self, nodes: Vec<NodeId>, read_limit: usize) {
        self.read_limit = read_limit;
        if nodes.len() == 1 && nodes == self.suspects {
            self.excluded.append(&mut self.suspects);
        } else {
            self.suspects = nodes;
        }
    }
}
