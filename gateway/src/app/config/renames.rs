//! Checks each machine's `formerly` against the other machines.

use std::collections::HashMap;

use packgate_engine::Rename;

use super::file::MachineSection;
use crate::settings::Problem;

/// One for each machine that has former names.
pub(super) fn resolve(machines: &[&MachineSection]) -> Result<Vec<Rename>, Problem> {
    let configured: HashMap<_, _> = machines.iter().map(|machine| (&machine.name, machine)).collect();
    let mut claimed = HashMap::new();
    let mut renames = Vec::new();
    for (position, machine) in machines.iter().enumerate().filter(|(_, machine)| !machine.formerly.is_empty()) {
        let mut rename = Rename { name: machine.name.clone(), formerly: Vec::new(), swapped_with: None };
        for (index, former) in machine.formerly.iter().enumerate() {
            let refuse = |cause: &str| {
                let message = format!("`formerly` has {former:?}, {cause}");
                Err(Problem::at(&["formerly", &index.to_string()], message).of_machine(position, &machine.name))
            };
            if *former == machine.name {
                return refuse("which is this machine's own name");
            }
            if let Some(other) = claimed.insert(former, &machine.name) {
                return refuse(&format!("which is already a former name of {other:?}"));
            }
            match configured.get(former) {
                None => rename.formerly.push(former.clone()),
                Some(other) if other.formerly.contains(&machine.name) && rename.swapped_with.is_none() => {
                    rename.swapped_with = Some(former.clone());
                }
                Some(_) => {
                    return refuse("which is the name of another machine; one history cannot belong to both");
                }
            }
        }
        renames.push(rename);
    }
    Ok(renames)
}
