//! The layers of docs/architecture.md, checked on the source text.

use std::fs;
use std::path::{Path, PathBuf};

/// The modules of `gateway/src`, from the bottom up. Each may use only those in the rows before its own.
const LAYERS: [&[&str]; 5] =
    [&["settings"], &["runtime"], &["history", "diagnostics"], &["sources", "outputs", "simulator"], &["app"]];
/// Each folder in these is a driver.
const DRIVERS: [&str; 2] = ["sources", "outputs"];
const NOT_IN_THE_ENGINE: [&str; 11] = [
    "tokio",
    "tracing",
    "Instant::now",
    "SystemTime::now",
    ".elapsed()",
    "Mutex",
    "RwLock",
    "std::net",
    "std::fs",
    "std::io",
    "std::thread",
];

fn gateway() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The Rust files below a folder, less those that only tests use.
fn product_files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let is_for_tests =
        |path: &PathBuf| ["tests", "testing", "explorer"].contains(&path.file_stem().unwrap().to_str().unwrap());
    let files = paths
        .filter(|path| !is_for_tests(path))
        .flat_map(|path| if path.is_dir() { product_files(&path) } else { vec![path] });
    files.filter(|path| path.extension().is_some_and(|extension| extension == "rs")).collect()
}

/// Without comments, and without the tests at its end, which may load a whole configuration.
fn product_code(text: &str) -> String {
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    code.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
}

/// The paths that the start of `text` names: one, or several for `a::{b, c::d}`. Also returns the rest of the text.
fn paths_at(text: &str) -> (Vec<Vec<&str>>, &str) {
    let text = text.trim_start();
    if let Some(mut rest) = text.strip_prefix('{') {
        let mut paths = Vec::new();
        while !rest.trim_start().starts_with('}') {
            let (more, after) = paths_at(rest);
            paths.extend(more);
            rest = &after[after.find([',', '}']).unwrap()..];
            rest = rest.strip_prefix(',').unwrap_or(rest);
        }
        return (paths, &rest.trim_start()[1..]);
    }
    let (name, rest) = text.split_at(text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len()));
    let Some(inner) = rest.strip_prefix("::") else { return (vec![vec![name]], rest) };
    let (paths, rest) = paths_at(inner);
    (paths.into_iter().map(|path| [vec![name], path].concat()).collect(), rest)
}

/// Each path from the crate's root that the code of `module` names with `crate::` or `super::`.
fn used_paths<'a>(module: &[&'a str], code: &'a str) -> Vec<Vec<&'a str>> {
    let starts = code.match_indices("crate::").chain(code.match_indices("super::")).map(|(start, _)| start);
    let starts =
        starts.filter(|start| !code[..*start].ends_with(|c: char| c == ':' || c == '_' || c.is_alphanumeric()));
    let from_root = |path: Vec<&'a str>| match path.iter().take_while(|name| **name == "super").count() {
        0 => path[1..].to_vec(),
        up => [&module[..module.len().saturating_sub(up)], &path[up..]].concat(),
    };
    starts.flat_map(|start| paths_at(&code[start..]).0).map(from_root).collect()
}

fn layer(module: &str) -> usize {
    let found = LAYERS.iter().position(|layer| layer.contains(&module));
    found.unwrap_or_else(|| panic!("the module `{module}` is in no layer"))
}

/// What the code of a module uses and must not.
fn breaches(module: &[&str], code: &str) -> Vec<String> {
    let is_allowed = |path: &Vec<&str>| match (module, path.as_slice()) {
        ([own, driver, ..], [top, other, ..]) if own == top && DRIVERS.contains(own) => {
            driver == other || *other == "common" || other.starts_with(char::is_uppercase)
        }
        ([own, ..], [top, ..]) => own == top || layer(top) < layer(own),
        _ => true,
    };
    let forbidden = used_paths(module, code).into_iter().filter(|path| !is_allowed(path));
    forbidden.map(|path| format!("{} uses {}", module.join("::"), path.join("::"))).collect()
}

#[test]
fn no_module_uses_one_above_or_beside_it_and_no_driver_uses_another() {
    let root = gateway().join("src");
    let files = product_files(&root);
    assert!(files.len() > 100, "{files:?}");
    let mut found = Vec::new();
    for file in files.iter().filter(|file| **file != root.join("main.rs")) {
        let name = file.strip_prefix(&root).unwrap().with_extension("");
        let module: Vec<_> = name.iter().map(|part| part.to_str().unwrap()).filter(|part| *part != "mod").collect();
        layer(module[0]);
        found.extend(breaches(&module, &product_code(&fs::read_to_string(file).unwrap())));
    }
    assert_eq!(found, [""; 0]);
}

#[test]
fn the_check_of_the_layers_sees_each_way_of_naming_a_module() {
    for (module, code, is_allowed) in [
        ("runtime::task", "use crate::settings::{Interval, Problem};", true),
        ("runtime::task", "use crate::{settings, history::{self, History}};", false),
        ("history::store", "let port = crate::outputs::http::PORT;", false),
        ("outputs::http", "use crate::simulator::Simulator;", false),
        ("outputs::http", "use super::Context;", true),
        ("outputs::http", "use super::{Context, modbus};", false),
        ("outputs::http::tags", "use super::{App, prometheus};", true),
        ("sources::ws::link", "use super::super::modbus::bus;", false),
        ("sources::ws::link", "use crate::sources::common::Block;", true),
        ("sources::common::bus", "use crate::sources::ws;", false),
    ] {
        let found = breaches(&module.split("::").collect::<Vec<_>>(), code);
        assert_eq!(found.is_empty(), is_allowed, "{module}: {code}");
    }
}

#[test]
fn the_engine_reads_no_clock_takes_no_lock_and_does_no_io() {
    let files = product_files(&gateway().join("engine/src"));
    assert!(files.len() > 20, "{files:?}");
    for file in files {
        let code = product_code(&fs::read_to_string(&file).unwrap());
        for word in NOT_IN_THE_ENGINE {
            assert!(!code.contains(word), "{} has `{word}`", file.display());
        }
    }
}
