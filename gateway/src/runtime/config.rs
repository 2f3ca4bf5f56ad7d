//! A configuration that has passed every check.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use packgate_engine::{Extensions, Rename, Spec, no_such};

use super::auth::User;
use crate::settings::{self, Fingerprint};

pub(crate) struct Config {
    /// The file it came from.
    pub path: PathBuf,
    /// `data_dir`, resolved. Without it no history is kept.
    pub data_dir: Option<PathBuf>,
    pub read_only: bool,
    /// Only `packgate demo` sets this: visitors of the web page are operators without logging in.
    pub demo: bool,
    /// What the outputs, the history and the simulator have made of their sections.
    pub sections: Extensions,
    pub users: Vec<User>,
    /// Every line that a machine names, in the order of the file.
    pub lines: Vec<Line>,
    /// In the order of the file.
    pub machines: Vec<Arc<Spec>>,
    /// Of the machines that have former names. Each is also in its machine's `extensions`.
    pub renames: Vec<Rename>,
    /// What is doubtful, each with file and line.
    pub warnings: Vec<String>,
    /// The top-level keys that the file has, less the machines.
    pub written: BTreeMap<String, Fingerprint>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Line {
    pub name: String,
    /// In the order of the flow.
    pub machines: Vec<String>,
    /// The machine whose output is the line's.
    pub lead: Option<String>,
    /// The longest that a stop takes to reach a neighbour.
    pub buffer_delay: Duration,
}

impl Config {
    /// A path from the configuration, which is relative to its file.
    pub(crate) fn resolve(&self, path: &Path) -> PathBuf {
        settings::resolve(self.path.parent().unwrap_or(Path::new("")), path)
    }

    /// Where certificates are kept: `data_dir`, or else `data` beside the file.
    pub(crate) fn certificate_dir(&self) -> PathBuf {
        self.data_dir.clone().unwrap_or_else(|| self.resolve(Path::new("data")))
    }

    pub(crate) fn find_machine(&self, name: &str) -> Option<&Arc<Spec>> {
        self.machines.iter().find(|spec| spec.name == name)
    }

    /// The machine with this name, or an error for the command line.
    pub(crate) fn machine(&self, name: &str) -> anyhow::Result<&Arc<Spec>> {
        let names = || self.machines.iter().map(|spec| spec.name.as_str());
        self.find_machine(name).ok_or_else(|| anyhow!("{}: {}", self.path.display(), no_such("machine", name, names())))
    }

    pub(crate) fn user(&self, name: &str) -> Option<&User> {
        self.users.iter().find(|user| user.name == name)
    }

    /// Whether `read_only` shuts the gate for a machine.
    pub(crate) fn is_read_only(&self, spec: &Spec) -> bool {
        self.read_only || spec.control.read_only
    }
}
