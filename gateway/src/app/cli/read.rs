//! `packgate read`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, anyhow, ensure};
use packgate_engine::no_such;
use packgate_mappings::{ModeTable, Profile, StateTable, catalogue};
use packgate_protocols::description::{self, DataPoint, Description, Layout, standard};
use packgate_protocols::ws::{Client, Read, Reply, Status};
use packgate_protocols::{Access, DataType, TagNumber, Value};
use tokio::time::MissedTickBehavior;

use super::run::stop_signal;
use crate::diagnostics::bits;
use crate::runtime::logging::Plain;
use crate::sources::ws::survey;

/// How `read` and `scan` reach a machine.
#[derive(clap::Args)]
pub(super) struct Target {
    /// The machine, as HOST:PORT, or HOST for port 50000
    #[arg(value_parser = address)]
    pub address: String,
    /// How long to wait for each reply
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = interval)]
    pub timeout: Duration,
}

fn address(text: &str) -> Result<String, String> {
    let host = text.trim_matches(['[', ']']);
    if host.parse::<std::net::Ipv6Addr>().is_ok() {
        return Ok(format!("[{host}]:50000"));
    }
    match text.rsplit_once(':') {
        None if !text.is_empty() => Ok(format!("{text}:50000")),
        Some((host, port)) if !host.contains('/') && port.parse::<u16>().is_ok() => Ok(text.to_owned()),
        _ => Err("expected a host and port like 192.0.2.10:50000".to_owned()),
    }
}

fn interval(text: &str) -> Result<Duration, String> {
    crate::settings::Interval::try_from(toml::Value::from(text)).map(|interval| interval.0)
}

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    target: Target,
    /// Tag names or numbers; add a type where it is unknown or wrong, as in 5020:String16
    #[arg(required = true, value_name = "TAG")]
    tags: Vec<String>,
    /// Take names and types from this description instead of the standard data points
    #[arg(short, long, value_name = "FILE")]
    description: Option<PathBuf>,
    /// Keep reading, and print each change, until Ctrl-C
    #[arg(short, long)]
    watch: bool,
    /// The time between readings with --watch
    #[arg(long, value_name = "TIME", default_value = "250ms", value_parser = interval)]
    interval: Duration,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let loaded = args.description.as_ref().map(|path| description::load(path, &Layout::default())).transpose()?;
    let description = loaded.as_ref().map(|loaded| &loaded.description);
    let points = args.tags.iter().map(|tag| resolve(tag, description)).collect::<anyhow::Result<Vec<_>>>()?;
    let mut client = survey::connect(&args.target.address, args.target.timeout).await?;
    if args.watch {
        return tokio::select! {
            () = stop_signal()? => Ok(()),
            ended = watch(&args, &points, client) => ended,
        };
    }
    let mut refused = Vec::new();
    for point in &points {
        let value = read(&mut client, point).await?;
        refused.extend(value.as_ref().err().map(|status| format!("{}: {status}", label(point))));
        writeln!(io::stdout(), "{}", line(point, &value, &points))?;
    }
    ensure!(refused.is_empty(), "the machine refused {}", refused.join(", "));
    Ok(())
}

fn resolve(given: &str, description: Option<&Description>) -> anyhow::Result<DataPoint> {
    let points = &description.unwrap_or(catalogue::description()).points;
    let named = |name: &str| {
        let exact = points.iter().find(|point| point.name == name);
        let found = exact.or_else(|| points.iter().find(|point| point.name.eq_ignore_ascii_case(name)));
        found.or_else(|| standard::by_name(name).filter(|_| description.is_none()))
    };
    let (tag, data_type) = match given.rsplit_once(':').filter(|_| named(given).is_none()) {
        Some((tag, written)) => {
            use DataType::*;
            let mut types = [Unsigned32, Signed32, Real, Hex32, String16].into_iter();
            let data_type = types.find(|it| it.to_string().eq_ignore_ascii_case(written));
            (tag, Some(data_type.context("the types are Unsigned32, Signed32, Real, Hex32 and String16")?))
        }
        None => (given, None),
    };
    let mut point = if !tag.is_empty() && tag.bytes().all(|c| c.is_ascii_digit()) {
        let number = TagNumber(tag.parse().map_err(|_| anyhow!("{tag} is not a tag number from 0 to 65535"))?);
        let unknown =
            || DataPoint { type_guessed: true, ..DataPoint::new(number, "", DataType::Unsigned32, Access::R) };
        let found = points.iter().find(|point| point.number == number);
        found.or_else(|| standard::by_number(number).filter(|_| description.is_none())).cloned().unwrap_or_else(unknown)
    } else {
        let hint = if description.is_none() { " (a vendor's own names need --description)" } else { "" };
        let unknown = || anyhow!("{}{hint}", no_such("tag", tag, points.iter().map(|point| point.name.as_str())));
        named(tag).cloned().ok_or_else(unknown)?
    };
    if let Some(data_type) = data_type {
        point.data_type = data_type;
        point.type_guessed = false;
    }
    Ok(point)
}

async fn read(client: &mut Client, point: &DataPoint) -> anyhow::Result<Result<Value, Status>> {
    let mut value = Err(Status::ImplausibleArgument);
    let take = |_, reply| match reply {
        Reply::Value(bits) => value = Value::from_bits(point.data_type, bits).ok_or(Status::ImplausibleArgument),
        Reply::Text(text) => value = Ok(Value::text(text.split('\0').next().unwrap_or_default())),
        Reply::Refused(status) => value = Err(status),
        _ => {}
    };
    let request = [Read::of(point.number, point.data_type)];
    client.read_batch(&request, take).await.with_context(|| format!("reading {}", label(point)))?;
    Ok(value)
}

async fn watch(args: &Args, points: &[DataPoint], client: Client) -> anyhow::Result<()> {
    let mut ticks = tokio::time::interval(args.interval);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let print = |text: &str| writeln!(io::stdout(), "{}  {text}", chrono::Local::now().format("%H:%M:%S%.3f"));
    let mut link = Some(client);
    let mut shown = vec![String::new(); points.len()];
    loop {
        ticks.tick().await;
        let Some(client) = &mut link else {
            tokio::time::sleep(Duration::from_secs(1)).await;
            link = survey::connect(&args.target.address, args.target.timeout).await.ok();
            continue;
        };
        for (point, last) in points.iter().zip(&mut shown) {
            match read(client, point).await.map(|value| line(point, &value, points)) {
                Ok(line) if line == *last => {}
                Ok(line) => {
                    print(&line)?;
                    *last = line;
                }
                Err(error) => {
                    print(&format!("link lost ({}); connecting again", Plain(format!("{error:#}"))))?;
                    link = None;
                    break;
                }
            }
        }
        if link.is_none() {
            shown.fill(String::new());
        }
    }
}

fn label(point: &DataPoint) -> String {
    if point.name.is_empty() { point.number.to_string() } else { format!("{} ({})", Plain(&point.name), point.number) }
}

fn line(point: &DataPoint, value: &Result<Value, Status>, all: &[DataPoint]) -> String {
    let width = all.iter().map(|point| label(point).chars().count()).max().unwrap_or_default();
    let value = value.as_ref().map_or_else(|status| format!("refused: {status}"), |value| spell_out(point, value));
    format!("{:width$}  {value}", label(point))
}

/// A value with its unit and its meaning, and with the other reading of its bits where that is the likelier one.
pub(super) fn spell_out(point: &DataPoint, value: &Value) -> String {
    let Some(bits) = value.bits() else { return format!("{:?}", value.as_text().unwrap_or_default()) };
    let is = |standard| catalogue::locate(std::slice::from_ref(point), standard).is_some();
    let real = bits::as_real(bits).filter(|real| bits::is_measurement(point.number) || bits::is_round(*real));
    let mut shown = value.to_string();
    let mut remark = None;
    if let Value::Real(real) = value {
        shown = if real.abs() < 1e-6 && bits != 0 { format!("{real:e}") } else { shown };
        remark = bits::integer_type(bits).map(|_| format!("probably the integer {}", bits.cast_signed()));
    } else if let Some(text) = value.number().and_then(|code| point.values.get(&(code as i64))?.get("en")) {
        remark = Some(text.to_owned());
    } else if is(catalogue::STATE) {
        let decoded = StateTable::default().decode(bits);
        let unknown =
            if decoded.unknown == 0 { String::new() } else { format!(", unknown bits 0x{:x}", decoded.unknown) };
        remark = Some(format!("{}, PackML {}{unknown}", decoded.state, decoded.state.packml(Profile::default())));
    } else if is(catalogue::MODE) {
        remark = ModeTable::default().mode(bits).map(|mode| format!("{mode:?}"));
    } else if is(catalogue::PROGRAM) {
        remark = ModeTable::default().program(bits).map(|program| format!("{program:?}"));
    } else if point.data_type == DataType::Hex32 {
        remark = Some(format!("0x{bits:08x}"));
    } else if let Some(real) = real {
        remark = Some(format!("probably the Real {real}"));
    } else if point.type_guessed && point.data_type == DataType::Unsigned32 && bits.cast_signed() < 0 {
        remark = Some(format!("{} if signed", bits.cast_signed()));
    }
    let unit = point.unit.as_ref().map(|unit| format!(" {unit}")).unwrap_or_default();
    Plain(format!("{shown}{unit}{}", remark.map(|remark| format!("  ({remark})")).unwrap_or_default())).to_string()
}
