//! The machines' tasks over reloads. Each waits only for the tasks that it takes over from.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use anyhow::anyhow;
use futures::future::join_all;
use packgate_engine::Unrecorded;

use super::stray_pulses;
use crate::runtime::{Acquisition, Config, LONGEST_DEBT, Machine, PulseFile, Strays, Task, TaskSetup, device_of};

pub(super) struct Tasks {
    acquisition: Acquisition,
    pub pulses: PulseFile,
    certificate_dir: PathBuf,
    /// By the machine's name.
    running: HashMap<String, Task>,
    /// Those of retired machines, which may still have a pulse to take back.
    ending: Vec<Task>,
    /// For each device with stray pulses.
    seeking_since: BTreeMap<String, Instant>,
}

impl Tasks {
    pub(super) fn new(pulses: PulseFile, certificate_dir: PathBuf) -> std::io::Result<Self> {
        let acquisition = Acquisition::start()?;
        Ok(Self {
            acquisition,
            pulses,
            certificate_dir,
            running: HashMap::new(),
            ending: Vec::new(),
            seeking_since: BTreeMap::new(),
        })
    }

    pub(super) fn is_running(&self, name: &str) -> bool {
        self.running.contains_key(name)
    }

    pub(super) fn start(&mut self, machine: &Arc<Machine>, address: String, unrecorded: Unrecorded) {
        let device = device_of(&machine.spec);
        // The old link closes before the new one opens: a PLC may take only one.
        let wait_for = self.ending.iter().filter_map(|old| old.make_way_for(&machine.spec.name, &device)).collect();
        let setup = TaskSetup {
            address,
            certificate_dir: self.certificate_dir.clone(),
            pulses: self.pulses.clone(),
            unrecorded,
            wait_for,
            strays: None,
        };
        self.running.insert(machine.spec.name.clone(), self.acquisition.spawn(machine.clone(), setup));
    }

    /// Makes an attempt at the pulses that no machine of `config` can reach. Returns the devices that have such pulses.
    pub(super) fn seek_strays(&mut self, config: &Config) -> Vec<String> {
        self.ending.retain(|task| !task.has_ended());
        let all = self.pulses.strays(config);
        self.seeking_since.retain(|device, _| all.iter().any(|strays| strays.device == *device));
        for Strays { device, places, section } in all {
            let since = *self.seeking_since.entry(device.clone()).or_insert_with(Instant::now);
            if self.ending.iter().any(|task| task.device() == device) {
                continue;
            }
            let machine = match section {
                _ if since.elapsed() > LONGEST_DEBT => Err(anyhow!("the device has not taken its end")),
                Some(section) => stray_pulses::retired_machine(&section, config),
                None => Err(anyhow!("nothing is known of its machine")),
            };
            match machine {
                Ok(machine) => {
                    let setup = TaskSetup {
                        address: machine.spec.endpoint.to_string(),
                        certificate_dir: self.certificate_dir.clone(),
                        pulses: self.pulses.clone(),
                        unrecorded: Unrecorded::Leave,
                        wait_for: Vec::new(),
                        strays: Some(places),
                    };
                    self.ending.push(self.acquisition.spawn(machine, setup));
                }
                Err(error) => {
                    let error = format!("{error:#}");
                    tracing::error!(device, ?places, error, "a pulse may still stand, and is given up");
                    self.pulses.forget(&device, &places);
                }
            }
        }
        self.seeking_since.keys().cloned().collect()
    }

    /// Sets aside the tasks of machines that have been retired. Returns how many there are, and a future that ends
    /// when each has closed its link, or has found its machine out of reach.
    pub(super) fn set_aside(&mut self) -> (usize, impl Future<Output = ()> + use<>) {
        self.ending.retain(|task| !task.has_ended());
        let retired: Vec<_> = self.running.extract_if(|_, task| task.is_retired()).map(|(_, task)| task).collect();
        let released = join_all(retired.iter().map(Task::released).collect::<Vec<_>>());
        let count = retired.len();
        self.ending.extend(retired);
        (count, async { drop(released.await) })
    }

    /// Waits until every machine, which must have been retired, has had its pulses taken back or is out of reach.
    pub(super) async fn stop(self) {
        join_all(self.running.into_values().chain(self.ending).map(Task::end)).await;
        self.pulses.saved().await;
    }
}
