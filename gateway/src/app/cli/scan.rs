//! `packgate scan`.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use packgate_protocols::description::{Connection, DataPoint, Description, standard};
use packgate_protocols::ws::Status;
use packgate_protocols::{TagNumber, Value};

use super::check::{refuse_to_replace, save};
use super::read::{Target, spell_out};
use super::run::stop_signal;
use crate::sources::ws::survey::{Answer, Survey};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    target: Target,
    /// Where to write the description [default: PDACONF.XML, or PDACONF-2.XML and so on if that exists]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Replace the output file if it exists
    #[arg(long, requires = "output")]
    force: bool,
    /// Ask for these numbers as well as the standard ones, such as 5000-5999; may be repeated
    #[arg(long, value_name = "FROM-TO", value_delimiter = ',', value_parser = range)]
    range: Vec<RangeInclusive<u16>>,
    /// Ask for every number from 0 to 65535
    #[arg(long, conflicts_with = "range")]
    all: bool,
    /// The most requests a second
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    rate: u32,
    /// Do not look for strings, which halves the requests for numbers that the machine lacks
    #[arg(long)]
    no_strings: bool,
}

fn range(text: &str) -> Result<RangeInclusive<u16>, String> {
    let (from, to) = text.split_once('-').or_else(|| text.split_once("..")).unwrap_or((text, text));
    match (from.trim().parse(), to.trim().parse()) {
        (Ok(from), Ok(to)) if from <= to => Ok(from..=to),
        _ => Err("expected numbers from 0 to 65535, the lower one first, like 5000-5999".to_owned()),
    }
}

#[derive(Default)]
struct Findings {
    found: Vec<(DataPoint, Value)>,
    asked: usize,
    /// The numbers that the machine neither gave nor denied having, by what it did instead.
    unclear: BTreeMap<String, Vec<TagNumber>>,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let numbered = (2..10_000).map(|count| format!("PDACONF-{count}.XML"));
    let free = || ["PDACONF.XML".to_owned()].into_iter().chain(numbered).map(PathBuf::from).find(|path| !path.exists());
    let output = args.output.clone().or_else(free).context("give the description a name with --output")?;
    refuse_to_replace(&output, args.force)?;
    let ranges = if args.all { &[0..=u16::MAX][..] } else { &args.range };
    let standard = standard::all().iter().map(|standard| standard.point.number);
    let numbers: BTreeSet<_> = standard.chain(ranges.iter().cloned().flatten().map(TagNumber)).collect();

    let Target { address, timeout } = &args.target;
    let mut survey = Survey::start(address, *timeout, Duration::from_secs(1) / args.rate, !args.no_strings).await?;
    let mut findings = Findings::default();
    // Whatever ends a long scan early, what it has found is kept.
    let ended = tokio::select! {
        () = stop_signal()? => Err(anyhow::anyhow!("interrupted")),
        ended = ask(&mut survey, &numbers, &mut findings) => ended,
    };
    let ended = ended.with_context(|| format!("the scan ended after {} of {} numbers", findings.asked, numbers.len()));
    warn(&findings, !args.no_strings && !survey.reads_strings())?;
    if findings.found.is_empty() {
        ended?;
        bail!("{address} speaks WS, but has none of the {} numbers asked for; try --all", numbers.len());
    }

    let (host, port) = address.rsplit_once(':').context("the address has no port")?;
    let connection = Some(Connection { host: host.trim_matches(['[', ']']).to_owned(), port: port.parse()? });
    let points = findings.found.iter().map(|(point, _)| point.clone()).collect();
    let saved = save(&output, &Description { connection, points, ..Description::default() });
    show(&findings, &output, address, saved.is_ok())?;
    saved.and(ended)
}

async fn ask(survey: &mut Survey, numbers: &BTreeSet<TagNumber>, findings: &mut Findings) -> anyhow::Result<()> {
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} numbers, {msg} found, {eta} left")?;
    let progress = ProgressBar::new(numbers.len() as u64).with_style(style).with_message("0");
    let mut unanswered = 0;
    for &number in numbers {
        let answer = survey.ask(number).await?;
        unanswered = if matches!(answer, Answer::Nothing) { unanswered + 1 } else { 0 };
        let mut unclear = |what: String| findings.unclear.entry(what).or_default().push(number);
        match answer {
            Answer::Found(point, value) => {
                findings.found.push((*point, value));
                progress.set_message(findings.found.len().to_string());
            }
            Answer::Refused(Status::ImplausibleArgument) => {}
            Answer::Refused(status) => unclear(status.to_string()),
            Answer::Nothing => unclear("no reply".to_owned()),
        }
        findings.asked += 1;
        progress.inc(1);
        ensure!(unanswered < 100, "100 numbers in a row cost the connection, which is too hard on the machine");
    }
    Ok(())
}

fn warn(findings: &Findings, gave_up_strings: bool) -> io::Result<()> {
    let mut log = io::stderr();
    for (what, numbers) in &findings.unclear {
        let some: Vec<_> = numbers.iter().take(10).map(TagNumber::to_string).collect();
        let more = if numbers.len() > some.len() {
            format!(" and {} more", numbers.len() - some.len())
        } else {
            String::new()
        };
        writeln!(log, "warning: left out for {what}: {}{more}", some.join(", "))?;
    }
    if gave_up_strings {
        writeln!(log, "warning: the machine does not take READ_STRING, so strings were not looked for")?;
    }
    if findings.found.len() == findings.asked && findings.asked > 20 {
        writeln!(log, "warning: the machine answers every number, so it may not fill the tags that read 0")?;
    }
    Ok(())
}

/// Everything but the configuration is a comment, so that all of it can be appended to a configuration file.
fn show(findings: &Findings, output: &Path, address: &str, saved: bool) -> io::Result<()> {
    let mut out = io::stdout().lock();
    let width = findings.found.iter().map(|(point, _)| point.name.len()).max().unwrap_or_default();
    for (point, value) in &findings.found {
        let data_type = format!("{}{}", point.data_type, if point.type_guessed { " (guessed)" } else { "" });
        writeln!(out, "# {:5}  {:width$}  {data_type:20}  {}", point.number, point.name, spell_out(point, value))?;
    }
    if !saved {
        return Ok(());
    }
    let file = toml::Value::from(output.to_string_lossy().as_ref());
    let address = toml::Value::from(address);
    writeln!(out, "#\n# {} tags are written to {file}, all as read-only.", findings.found.len())?;
    writeln!(out, "# Paste this into the configuration, choose a name, and run `packgate doctor` on it:\n")?;
    writeln!(out, "[[machine]]\nname = \"machine1\"\naddress = {address}\ndescription = {file}")
}
