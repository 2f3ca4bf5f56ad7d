//! How many nodes a server takes in one request: what its OperationLimits state, and less if it refuses that.
//!
//! Writes and calls are sent one at a time, and TranslateBrowsePaths is not used, so their limits do not matter.

use opcua::types::VariableId;

/// Few enough for a short reply, since a Stop may have to wait for it.
pub(super) const NODES_PER_REQUEST: usize = 100;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Service {
    Read,
    Browse,
    CreateMonitoredItems,
}

impl Service {
    pub(super) const ALL: [Self; 3] = [Self::Read, Self::Browse, Self::CreateMonitoredItems];

    /// Where a server states its limit.
    pub(super) fn limit_node(self) -> VariableId {
        match self {
            Self::Read => VariableId::Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
            Self::Browse => VariableId::Server_ServerCapabilities_OperationLimits_MaxNodesPerBrowse,
            Self::CreateMonitoredItems => {
                VariableId::Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall
            }
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Limits([usize; Service::ALL.len()]);

impl Default for Limits {
    fn default() -> Self {
        Self([NODES_PER_REQUEST; Service::ALL.len()])
    }
}

impl Limits {
    pub(super) fn of(&self, service: Service) -> usize {
        self.0[service as usize]
    }

    /// A limit of 0 means that there is none.
    pub(super) fn lower(&mut self, service: Service, limit: usize) {
        if limit > 0 {
            self.0[service as usize] = self.of(service).min(limit);
        }
    }
}
