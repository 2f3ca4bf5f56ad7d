//! A history that is damaged, or taken away under the gateway.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::disk::{health, set_room, start_with_room};
use super::*;
use crate::support::wait_until;

fn wait_for_rescue(rig: &Rig) -> String {
    wait_until("the rescue", || health(&rig.gateway).contains("begun anew"));
    rig.settle();
    health(&rig.gateway)
}

fn counted(bottles: u32) -> Rig {
    let rig = Rig::start("");
    rig.count(BOTTLES, bottles);
    rig.settle();
    rig
}

fn each_file(data: &Path, action: impl Fn(&Path)) {
    ["", "-wal", "-shm"].into_iter().for_each(|ending| action(&data.join(format!("history.sqlite{ending}"))));
}

/// Returns the fault, and how many of the 7 items from before are still in the history.
fn survive(mishap: impl FnOnce(&Path)) -> (String, u64) {
    let rig = counted(7);
    mishap(&rig.gateway.folder.path().join("data"));
    let fault = wait_for_rescue(&rig);
    rig.count(BOTTLES, 5);
    rig.enter(1, 0, "Stopped");
    assert_eq!(rig.total(), Some(12.0));
    rig.gateway.folder.run(&["run", "packgate.toml"]).fails_with(&["in use by another gateway"]);
    let rig = rig.restart("KILL", |_| ());
    assert_eq!(rig.total(), Some(12.0));
    assert!(health(&rig.gateway).contains("begun anew"));
    (fault, rig.get("/report")["processed"].as_u64().unwrap() - 5)
}

#[test]
fn files_that_are_removed_lose_nothing() {
    assert_eq!(survive(|data| each_file(data, |file| fs::remove_file(file).unwrap())).1, 7);
    assert_eq!(survive(|data| fs::remove_file(data.join("history.sqlite-wal")).unwrap()).1, 7);
    assert_eq!(survive(|data| fs::remove_dir_all(data).unwrap()).1, 7);
}

#[test]
fn the_fault_says_where_a_file_that_was_moved_or_put_in_its_place_is() {
    let (fault, kept) = survive(|data| fs::rename(data, data.with_file_name("elsewhere")).unwrap());
    assert!(fault.contains("elsewhere/history.sqlite") && kept == 7, "{kept}: {fault}");
    let (fault, kept) = survive(|data| {
        fs::write(data.join("other"), "other").unwrap();
        fs::rename(data.join("other"), data.join("history.sqlite")).unwrap();
    });
    assert!(fault.contains("history-old-1.sqlite") && kept == 7, "{kept}: {fault}");
}

#[test]
fn files_that_are_emptied_leave_the_totals() {
    survive(|data| fs::write(data.join("history.sqlite"), "").unwrap());
    survive(|data| fs::write(data.join("history.sqlite-wal"), "").unwrap());
}

#[test]
fn a_damaged_old_page_is_found_without_a_query() {
    let rig = counted(7);
    let folder = rig.gateway.folder.clone();
    // Too large to be checked whole at the start.
    let rig = rig.restart("TERM", |_| {
        let db = open_file(&folder);
        db.execute_batch(
            "WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < 6000)
             INSERT INTO commands SELECT 1, recorded - 1000000 * i, 'http', NULL, '', hex(zeroblob(250)), 'done', '', 0
             FROM n, marks",
        )
        .unwrap();
        let sql = "SELECT pageno FROM dbstat WHERE name = 'commands' AND pagetype = 'leaf' ORDER BY path LIMIT 9, 1";
        let page: u32 = db.query_row(sql, [], |row| row.get(0)).unwrap();
        let file = fs::File::options().write(true).open(folder.path().join("data/history.sqlite")).unwrap();
        file.write_all_at(&[0; 4096], u64::from(page - 1) * 4096).unwrap();
    });
    assert!(wait_for_rescue(&rig).contains("history-old-1.sqlite"));
    assert_eq!(rig.gateway.metrics().get("packgate_fault", &[("part", "history")]), Some(1.0));
    let kept: u32 = open_file(&folder).query_row("SELECT count(*) FROM commands", [], |row| row.get(0)).unwrap();
    assert!((5990..6000).contains(&kept), "{kept}");
    assert_eq!(rig.get("/report")["processed"], 7);

    fs::remove_file(folder.path().join("data/history.sqlite-fault")).unwrap();
    wait_until("the fault to clear", || !health(&rig.gateway).contains("history"));
}

#[test]
fn each_damaged_file_is_kept_as_it_was_and_nothing_is_counted_twice() {
    let mut rig = counted(7);
    let folder = rig.gateway.folder.clone();
    let data = folder.path().join("data");
    let changes = ["REPLACE INTO progress VALUES (1, 0, 7, 0, NULL, '[')", "UPDATE memories SET json = '{'"];
    let mut damaged = Vec::new();
    for sql in changes {
        rig = rig.restart("TERM", |_| {
            open_file(&folder).execute_batch(sql).unwrap();
            damaged.push(fs::read(data.join("history.sqlite")).unwrap());
        });
        wait_for_rescue(&rig);
        wait_eq(|| rig.get("/report")["processed"].as_u64(), Some(7));
    }
    assert!(damaged == [1, 2].map(|number| fs::read(data.join(format!("history-old-{number}.sqlite"))).unwrap()));
}

#[test]
fn a_damaged_file_on_a_full_disk_waits_in_its_place() {
    let Rig { gateway, machine, settled } = counted(7);
    let folder = gateway.folder.clone();
    gateway.end("TERM");
    let path = folder.path().join("data/history.sqlite");
    let mut bytes = fs::read(&path).unwrap();
    bytes[..100].fill(0);
    fs::write(&path, &bytes).unwrap();

    let rig = Rig { gateway: start_with_room(folder, "1"), machine, settled };
    wait_until("the rescue to fail", || health(&rig.gateway).contains("which failed"));
    rig.count(BOTTLES, 5);
    wait_eq(|| rig.total(), Some(12.0));
    assert!(fs::read(&path).unwrap() == bytes);
    set_room(&rig.gateway, "unlimited");
    wait_for_rescue(&rig);
    wait_eq(|| rig.get("/report")["processed"].as_u64(), Some(12));
}
