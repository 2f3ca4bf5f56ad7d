//! A plant whose true counts and times are known, seen through junk readings, wraps, resets, presets, outages, kills and
//! steps of the clock. Each day's report and each order must equal the truth, or have a note that doubts it.

mod gateway;
mod plc;
mod world;

use std::collections::{BTreeMap, BTreeSet};

use packgate_engine::Terms;
use packgate_mappings::report::Category;
use serde_json::{Value as Json, json};

use self::world::{Mishap, Truth, World};
use super::keep_up;
use crate::history::{Reader, Scope};

/// `SIMULATE_DAYS=10000 cargo test --release --bins simulation -- --nocapture` plays more, and `SIMULATE_SEEDS=416,609`
/// plays just those seeds.
const DAYS: u64 = 30;
/// Played as well by default, for their rare cases: a reset in an outage that looks like a wrap, junk at first contact,
/// an early wrap with a design speed that is too low, and junk just before a reset.
const HARD_SEEDS: [u64; 4] = [609, 1232, 1340, 1841];
const DAYS_OF_A_SEED: u64 = 5;
/// By how much a ratio may differ. Counts and times must be exact.
const RATIO_TOLERANCE: f64 = 0.01;

#[derive(Debug, Default)]
struct Totals {
    days: u64,
    marked_days: u64,
    /// Those of the marked days whose figures are right all the same.
    marked_though_right: u64,
    orders: u64,
    marked_orders: u64,
    mishaps: BTreeMap<Mishap, u64>,
    /// The days with each kind of note.
    marks: BTreeMap<String, u64>,
}

fn report(world: &World, query: &Json) -> Json {
    let when = serde_json::from_value(query.clone()).unwrap();
    let selection = serde_json::from_value(query.clone()).unwrap();
    json!(
        Reader::new(&world.db).unwrap().report(&world.config, &Scope::Machine("m".into()), &when, &selection).unwrap()
    )
}

/// What its notes doubt, without the counter's name and the numbers.
fn marks(figures: &Json) -> BTreeSet<String> {
    let notes = figures["notes"].as_array().unwrap().iter().filter_map(Json::as_str);
    let doubts = notes.filter(|note| note.starts_with("The counter") || note.starts_with("The computer's clock"));
    doubts.map(|note| note.split(' ').skip(3).take(3).collect::<Vec<_>>().join(" ")).collect()
}

fn is_marked(figures: &Json) -> bool {
    !marks(figures).is_empty()
}

/// The figures of a day that differ from the truth.
fn errors(figures: &Json, truth: &Truth, world: &World) -> Vec<String> {
    let make = world.plc.make;
    let [processed, defective] = truth.seen_made.map(|items| items as f64);
    let running = truth.running as f64 / 1000.0;
    let availability = truth.running as f64 / truth.seen as f64;
    let performance = processed / make.design_speed * 60.0 / running;
    let quality = 1.0 - defective / processed;
    let expected = [
        ("/processed", truth.made[0] as f64, 0.0),
        ("/defective", truth.made[1] as f64, 0.0),
        ("/seconds/running", running, 0.001),
        ("/seconds/planned", truth.seen as f64 / 1000.0, 0.001),
        ("/availability", availability, 1e-6),
        ("/performance", performance, RATIO_TOLERANCE * performance),
        ("/quality", quality, RATIO_TOLERANCE),
        ("/oee", availability * performance * quality, RATIO_TOLERANCE * performance),
    ];
    let error = |(key, truth, tolerance): (&str, f64, f64)| {
        let found = figures.pointer(key).and_then(Json::as_f64).unwrap_or(f64::INFINITY);
        ((found - truth).abs() > tolerance).then(|| format!("{key} is {found}, truly {truth}"))
    };
    expected.into_iter().filter_map(error).collect()
}

/// The OEE as the shipped Prometheus rules work it out.
fn oee_of(terms: &Terms) -> f64 {
    let planned = Terms::CATEGORIES.into_iter().filter(|category| *category != Category::Unplanned);
    let availability = terms.seconds_of(Category::Running) / planned.map(|it| terms.seconds_of(it)).sum::<f64>();
    availability * terms.ideal / terms.rated * (1.0 - terms.defective / terms.inspected)
}

/// Returns what is wrong in silence.
fn judge(seed: u64, totals: &mut Totals) -> Vec<String> {
    let mut world = World::new(seed);
    world.play(DAYS_OF_A_SEED);
    keep_up(&mut world.db, &world.config);
    let mut wrong = Vec::new();
    let to = format!("2024-01-{:02}", 1 + DAYS_OF_A_SEED);
    let days = report(&world, &json!({ "from": "2024-01-01", "to": to, "by": "day" }));
    for (figures, truth) in days["parts"].as_array().unwrap().iter().zip(&world.days) {
        let errors = errors(figures, truth, &world);
        totals.days += 1;
        marks(figures).into_iter().for_each(|mark| *totals.marks.entry(mark).or_default() += 1);
        totals.marked_days += u64::from(is_marked(figures));
        totals.marked_though_right += u64::from(is_marked(figures) && errors.is_empty());
        truth.mishaps.iter().for_each(|(_, mishap)| *totals.mishaps.entry(*mishap).or_default() += 1);
        if !errors.is_empty() && !is_marked(figures) {
            wrong.push(format!("{}: {errors:?} after {:?}", figures["label"], truth.mishaps));
        }
    }
    let orders = report(&world, &json!({ "from": "2024-01-01", "to": to, "by": "order" }));
    for figures in orders["parts"].as_array().unwrap() {
        let made = world.orders[&figures["label"].as_str().unwrap().parse().unwrap()];
        totals.orders += 1;
        totals.marked_orders += u64::from(is_marked(figures));
        if figures["processed"] != made && !is_marked(figures) {
            wrong.push(format!("the order {} has {}, truly {made}", figures["label"], figures["processed"]));
        }
    }
    let published = oee_of(&world.terms());
    if (published - days["oee"].as_f64().unwrap()).abs() > RATIO_TOLERANCE {
        wrong.push(format!("the metrics give an OEE of {published}, the report {}", days["oee"]));
    }
    wrong.iter().map(|what| format!("seed {seed}, {:?}: {what}", world.plc.make)).collect()
}

fn seeds() -> Vec<u64> {
    let number = |text: &str| text.trim().parse::<u64>().expect("SIMULATE_SEEDS and SIMULATE_DAYS hold numbers");
    match (std::env::var("SIMULATE_SEEDS"), std::env::var("SIMULATE_DAYS")) {
        (Ok(seeds), _) => seeds.split(',').map(number).collect(),
        (_, Ok(days)) => (0..number(&days) / DAYS_OF_A_SEED).collect(),
        _ => (0..DAYS / DAYS_OF_A_SEED).chain(HARD_SEEDS).collect(),
    }
}

#[test]
fn each_figure_equals_the_truth_or_is_marked() {
    let seeds = seeds();
    let mut totals = Totals::default();
    let wrong: Vec<_> = seeds.iter().flat_map(|seed| judge(*seed, &mut totals)).collect();
    println!("{totals:#?}");
    assert!(wrong.is_empty(), "{} are wrong in silence:\n{}", wrong.len(), wrong.join("\n"));
    assert_eq!(totals.days, seeds.len() as u64 * DAYS_OF_A_SEED);
    // To mark everything would be easy. A few days say nothing about the share.
    assert!(totals.days < DAYS || totals.marked_days * 5 < totals.days, "{totals:#?}");
}
