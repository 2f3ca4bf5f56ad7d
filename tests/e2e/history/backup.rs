//! `packgate backup`.

use std::fs;
use std::process::Command;

use super::*;
use crate::support::{Output, fixture};

fn backup(folder: &Folder, file: &str) -> Output {
    folder.run(&["backup", "packgate.toml", file])
}

fn format_1() -> Folder {
    let folder = Folder::with_config("data_dir = 'data'");
    folder.write("data/history.sqlite", "");
    open_file(&folder).execute_batch(&fs::read_to_string(fixture("history/version-1.sql")).unwrap()).unwrap();
    folder
}

#[test]
fn the_latest_copy_of_a_running_gateway_restores() {
    let rig = Rig::start("");
    let folder = rig.gateway.folder.clone();
    for bottles in [7, 5] {
        rig.count(BOTTLES, bottles);
        rig.settle();
        backup(&folder, "copy.sqlite").success();
    }
    let rig = rig.restart("KILL", |_| {
        backup(&folder, "after-kill.sqlite").success();
        let at = |name: &str| folder.path().join(name);
        ["", "-wal", "-shm"]
            .iter()
            .for_each(|ending| fs::remove_file(at(&format!("data/history.sqlite{ending}"))).unwrap());
        fs::copy(at("copy.sqlite"), at("data/history.sqlite")).unwrap();
    });
    assert_eq!(rig.total(), Some(12.0));
    assert_eq!(rig.get("/report")["processed"], 12);
    assert!(!disk::health(&rig.gateway).contains("history"));
}

#[test]
fn only_a_backup_is_replaced_and_the_source_is_not_changed() {
    let folder = format_1();
    let history = folder.path().join("data/history.sqlite");
    let before = fs::read(&history).unwrap();
    backup(&folder, "copy.sqlite").success();
    std::os::unix::fs::symlink(&history, folder.path().join("link")).unwrap();
    fs::hard_link(&history, folder.path().join("second-name")).unwrap();
    for file in ["data/history.sqlite", "data/../data/history.sqlite-wal", "link", "second-name"] {
        backup(&folder, file).fails_with(&["the history itself"]);
    }
    backup(&folder, "packgate.toml").fails_with(&["no backup"]);
    backup(&folder, "data").fails_with(&["not a file"]);
    backup(&folder, "nowhere/copy.sqlite").fails_with(&["cannot write the backup"]);
    assert!(fs::read(&history).unwrap() == before);
}

#[test]
fn a_full_disk_or_a_damaged_source_leaves_the_earlier_backup() {
    let folder = format_1();
    backup(&folder, "copy.sqlite").success();
    let state = || (fs::read(folder.path().join("copy.sqlite")).unwrap(), folder.path().read_dir().unwrap().count());
    let before = state();

    let script = "trap '' XFSZ; exec prlimit --fsize=8192: \"$0\" backup packgate.toml copy.sqlite";
    let mut command = Command::new("sh");
    let output =
        command.args(["-c", script, env!("CARGO_BIN_EXE_packgate")]).current_dir(folder.path()).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot write the backup"), "{output:?}");

    open_file(&folder).execute_batch("UPDATE memories SET json = '{'").unwrap();
    backup(&folder, "copy.sqlite").fails_with(&["is damaged", "memories"]);
    assert!(state() == before);
}
