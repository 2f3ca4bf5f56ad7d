//! Lines: which machines follow each other, and which one sets the pace.

use std::time::Duration;

use packgate_engine::no_such;

use super::file::{LineSection, MachineSection};
use crate::runtime::Line;
use crate::settings::{Interval, Problem};

pub(super) fn resolve(sections: &[LineSection], machines: &[&MachineSection]) -> Result<Vec<Line>, Problem> {
    let mut lines: Vec<Line> = Vec::new();
    for machine in machines {
        let Some(name) = &machine.line else { continue };
        match lines.iter_mut().find(|line| line.name == *name) {
            Some(line) => line.machines.push(machine.name.clone()),
            None => lines.push(Line {
                name: name.clone(),
                machines: vec![machine.name.clone()],
                lead: None,
                buffer_delay: Duration::from_mins(10),
            }),
        }
    }
    for (position, section) in sections.iter().enumerate() {
        let problem = |key, message| Problem::at(&["line", &position.to_string(), key], message);
        let line = lines.iter_mut().find(|line| line.name == section.name);
        let line = line.ok_or_else(|| problem("name", format!("no machine says `line = {:?}`", section.name)))?;
        let order = section.machines.iter().flatten().map(|name| ("machines", name));
        for (key, name) in order.chain(section.lead.iter().map(|name| ("lead", name))) {
            if !line.machines.contains(name) {
                return Err(problem(
                    key,
                    no_such("machine on this line named", name, line.machines.iter().map(String::as_str)),
                ));
            }
        }
        if let Some(order) = &section.machines {
            if order.len() != line.machines.len() || !line.machines.iter().all(|name| order.contains(name)) {
                return Err(problem("machines", format!("list each of these once: {}", line.machines.join(", "))));
            }
            line.machines.clone_from(order);
        }
        line.lead.clone_from(&section.lead);
        line.buffer_delay = Interval::or(section.buffer_delay, line.buffer_delay);
    }
    Ok(lines)
}
