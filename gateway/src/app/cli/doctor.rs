//! `packgate doctor`.

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context as _, ensure};
use packgate_engine::Finding;
use packgate_protocols::packml::State;

use super::run::stop_signal;
use crate::app::config;
use crate::app::gateway::{Gateway, Scope};
use crate::app::local::{self, Request};
use crate::diagnostics::{self, MachineReport, Report};
use crate::runtime::logging::Plain;

const USUAL: Duration = Duration::from_secs(12);
const LONGEST: Duration = Duration::from_secs(40);

#[derive(clap::Args)]
pub(super) struct Args {
    /// The configuration file
    config: PathBuf,
    /// How long to watch, such as 2m [default: 12s, and up to 40s while a doubt remains]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    watch: Option<Duration>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let mut config = config::load(&args.config)?;
    ensure!(!config.machines.is_empty(), "{} has no [[machine]] to watch", args.config.display());
    for warning in &config.warnings {
        writeln!(io::stderr(), "warning: {}", Plain(warning))?;
    }
    let report = if local::ask::<Report>(&config, &Request::Diagnose).await?.is_some() {
        writeln!(io::stderr(), "Asking the running gateway, which judges by the configuration it last loaded.")?;
        watch(args.watch, async || local::ask(&config, &Request::Diagnose).await?.context("the gateway has stopped"))
            .await?
    } else {
        writeln!(io::stderr(), "No gateway is running; watching the machines directly. Nothing is written.")?;
        config.data_dir = None;
        let gateway = Gateway::start(config, Scope::Watching).await?;
        let report = watch(args.watch, async || Ok(diagnostics::report(gateway.plant()))).await;
        gateway.stop().await;
        report?
    };

    let mut out = io::stdout().lock();
    if args.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&report)?)?;
    } else {
        report.machines.iter().try_for_each(|machine| show(&mut out, machine))?;
    }
    let is_ailing = |machine: &&MachineReport| !machine.online || machine.findings.iter().any(Finding::needs_fix);
    let ailing = report.machines.iter().filter(is_ailing).count();
    ensure!(ailing == 0, "something is wrong with {ailing} of {} machines", report.machines.len());
    Ok(())
}

/// Asks until the machines have been watched for long enough, or until Ctrl-C.
async fn watch(length: Option<Duration>, ask: impl AsyncFn() -> anyhow::Result<Report>) -> anyhow::Result<Report> {
    let mut stopped = std::pin::pin!(stop_signal()?);
    let began = Instant::now();
    let mut first_counts = HashMap::new();
    loop {
        let report = ask().await?;
        let mut is_open = |machine: &MachineReport| {
            let first_count = machine.processed.map(|count| *first_counts.entry(machine.name.clone()).or_insert(count));
            // A running gateway has done some of the watching already.
            let watched = began.elapsed().max(Duration::from_secs(machine.seconds));
            watched < if machine.is_undecided(first_count) { LONGEST } else { USUAL }
        };
        let open = report.machines.iter().filter(|machine| is_open(machine)).count();
        if length.map_or(open == 0, |length| began.elapsed() >= length) {
            return Ok(report);
        }
        tokio::select! {
            () = &mut stopped => return Ok(report),
            () = tokio::time::sleep(Duration::from_millis(500)) => {}
        }
    }
}

fn show(out: &mut impl Write, machine: &MachineReport) -> io::Result<()> {
    let down = (!machine.online).then(|| format!("down: {}", machine.why_down.as_deref().unwrap_or("no answer yet")));
    let facts = [
        down,
        machine.state.map(|state| state.to_string()),
        machine.speed.map(|speed| format!("{speed:.0} items a minute")),
        machine.cycle_ms.filter(|_| machine.online).map(|cycle| format!("all tags read in {cycle} ms")),
        (machine.online && machine.links_lost > 0).then(|| format!("links lost: {}", machine.links_lost)),
    ];
    let facts: Vec<_> = facts.into_iter().flatten().collect();
    writeln!(out, "{} ({}): {}", machine.name, Plain(&machine.address), Plain(facts.join(", ")))?;
    if !machine.online && machine.findings.is_empty() {
        let advice = match machine.address.starts_with('/') {
            _ if machine.has_answered => "It has answered, so `address` is right. The line above says what fails.",
            true => "Check `address`, `serial`, the wiring, and that the machine is on.",
            false => "Check `address`, the network, and that the machine is on.",
        };
        writeln!(out, "  {advice}")?;
    } else if machine.findings.is_empty() {
        let idle = machine.state != Some(State::Execute);
        writeln!(
            out,
            "  Nothing looks wrong{}.",
            if idle { "; speed and counter are only compared in Execute" } else { "" }
        )?;
    }
    machine.findings.iter().try_for_each(|finding| show_finding(out, finding))
}

fn show_finding(out: &mut impl Write, finding: &Finding) -> io::Result<()> {
    let tag = finding.tag.as_ref().map(|tag| format!("{tag}: ")).unwrap_or_default();
    writeln!(out, "  {}{}.\n    Fix:", Plain(tag), Plain(&finding.evidence))?;
    // A fix is one line for the log's sake; here it is laid out for pasting.
    let lines: Vec<_> = match finding.fix.split_once(" and [") {
        Some((key, table)) => [key.to_owned()].into_iter().chain(lines_of(&format!("[{table}"))).collect(),
        None => lines_of(&finding.fix),
    };
    lines.iter().try_for_each(|line| writeln!(out, "      {}", Plain(line)))
}

fn lines_of(fix: &str) -> Vec<String> {
    match fix.split_once(' ').filter(|(table, _)| table.starts_with('[')) {
        Some((table, entries)) => [table].into_iter().chain(entries.split(" and ")).map(str::to_owned).collect(),
        None => vec![fix.to_owned()],
    }
}
