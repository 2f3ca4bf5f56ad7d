//! The past stays as it was when a line changes or a machine is renamed.

use super::*;

const LINE: &str = "line = 'line1'\n";

#[derive(Clone, Copy)]
enum By {
    Restart,
    Reload,
}

impl Rig {
    /// `more` follows the filler's section.
    fn change(self, by: By, more: &str) -> Self {
        let config = config(&self.machine, more);
        if let By::Reload = by {
            self.gateway.reload(&config);
            return Self::around(self.gateway, self.machine);
        }
        self.gateway.folder.write("packgate.toml", config);
        self.restart("TERM", |_| {})
    }

    fn api(&self, path: &str) -> Value {
        self.gateway.http().get(&format!("/api/v1/{path}")).json()
    }

    /// Lets another machine than the filler make items, and waits until they are in the history.
    fn make(&self, name: &str, machine: &Machine, items: u32) {
        self.gateway.wait_online(name);
        (0..3).for_each(|_| machine.wait_for_reads(REJECTS));
        let before = self.processed(name).as_u64().unwrap_or(0);
        machine.set(BOTTLES, machine.get(BOTTLES) + items);
        wait_eq(|| self.processed(name), json!(before + u64::from(items)));
    }

    fn processed(&self, name: &str) -> Value {
        self.api(&format!("machines/{name}/report"))["processed"].clone()
    }

    /// Waits until the report and the published total both have this count.
    fn expect(&self, name: &str, items: u32) {
        wait_eq(|| self.processed(name), json!(items));
        wait_eq(|| self.gateway.metrics().of(name, "packml_processed_total"), Some(items.into()));
    }

    /// What the command reports under a configuration that the gateway has not seen.
    fn preview(&self, more: &str, name: &str) -> Value {
        self.gateway.folder.write("next.toml", config(&self.machine, more));
        self.gateway.folder.run(&["report", "next.toml", "--json", "--machine", name]).success().parse().unwrap()
    }
}

fn renamed(machine: &Machine, name: &str, formerly: &[&str]) -> String {
    format!("{}formerly = {formerly:?}\n", machine.section(name))
}

#[test]
fn past_causes_keep_the_line_as_it_was() {
    for by in [By::Restart, By::Reload] {
        let [inspector, packer] = [Machine::filler(), Machine::filler()];
        let line = |machines: &[String], lead: &str| {
            let machines: String = machines.iter().map(|section| format!("{section}{LINE}")).collect();
            format!("{LINE}{machines}[[line]]\nname = 'line1'\nlead = '{lead}'")
        };
        let mut rig = Rig::start(&line(&[packer.section("packer")], "filler"));
        packer.set(FAULT, 17);
        packer.set(STATE, 1024);
        wait_eq(|| column(&rig.api("machines/packer/alarms"), "code"), json!([17]));
        rig.enter(16, 0, "Suspended");
        packer.set(STATE, 128);
        rig.enter(128, 0, "Execute");
        let past = format!("lines/line1/report?to={}", now());
        let mut causes = rig.api(&past)["causes"].clone();
        assert_eq!(
            [column(&causes, "machine"), column(&causes, "text")],
            [json!(["packer"]), json!(["Cap feed empty"])]
        );

        rig = rig.change(by, &line(&[inspector.section("inspector"), packer.section("packer")], "filler"));
        assert_eq!(rig.api(&past)["causes"], causes, "with a machine in between");
        rig = rig.change(by, &line(&[renamed(&packer, "packer 1", &["packer"])], "filler"));
        causes[0]["machine"] = json!("packer 1");
        assert_eq!(rig.api(&past)["causes"], causes, "under a new name");
        rig = rig.change(by, &line(&[inspector.section("inspector")], "inspector"));
        let report = rig.api(&past);
        assert_eq!(report["causes"], causes, "without the machine, and with another lead");
        assert!(report["notes"].to_string().contains("filler led the line"), "{report}");
    }
}

#[test]
fn counts_totals_and_the_order_follow_a_chain_of_renames() {
    for by in [By::Restart, By::Reload] {
        let packer = Machine::filler();
        packer.set(CURRENT_BATCH, 7);
        let mut rig = Rig::start(&packer.section("a"));
        rig.make("a", &packer, 10);
        assert_eq!(rig.preview(&renamed(&packer, "b", &["a"]), "b")["processed"], 10);
        for (name, formerly, items) in [("b", &["a"][..], 15), ("c", &["a", "b"], 20), ("a", &["c"], 25)] {
            rig = rig.change(by, &renamed(&packer, name, formerly));
            rig.make(name, &packer, 5);
            rig.expect(name, items);
            assert_eq!(column(&rig.api(&format!("machines/{name}/orders")), "produced"), json!([items]));
        }
    }
}

#[test]
fn a_name_that_has_been_recorded_for_a_while_takes_in_the_former_one() {
    for (by, batch, orders) in [(By::Restart, 7, json!([16])), (By::Reload, 8, json!([6, 10]))] {
        let packer = Machine::filler();
        packer.set(CURRENT_BATCH, 7);
        let record = "record = ['WS_Tot_Bottles']\n";
        let mut rig = Rig::start(&(packer.section("old") + record));
        rig.make("old", &packer, 10);
        rig = rig.change(by, "");
        packer.set(CURRENT_BATCH, batch);
        rig = rig.change(by, &(packer.section("new") + record));
        rig.make("new", &packer, 5);
        let joined = renamed(&packer, "new", &["old"]) + record;
        assert_eq!(rig.preview(&joined, "new")["processed"], 15);
        rig = rig.change(by, &joined);
        rig.make("new", &packer, 1);
        rig = rig.restart("KILL", |_| {});
        rig.expect("new", 16);
        assert_eq!(column(&rig.api("machines/new/orders"), "produced"), orders);
        assert_eq!(rig.api("machines/new/values/WS_Tot_Bottles")[0]["value"], 41169);
    }
}

#[test]
fn two_machines_swap_their_names_once() {
    for by in [By::Restart, By::Reload] {
        let [left, right] = [Machine::filler(), Machine::filler()];
        let mut rig = Rig::start(&(left.section("a") + &right.section("b")));
        rig.make("a", &left, 10);
        rig.make("b", &right, 3);
        let swapped = renamed(&left, "b", &["a"]) + &renamed(&right, "a", &["b"]);
        assert_eq!(rig.preview(&swapped, "b")["processed"], 10);
        for (by, items) in [(by, 11), (By::Reload, 12), (By::Restart, 13)] {
            rig = rig.change(by, &swapped);
            rig.make("b", &left, 1);
            rig.expect("b", items);
            rig.expect("a", 3);
        }
        assert_eq!(rig.preview(&swapped, "a")["processed"], 3);
    }
}

#[test]
fn a_former_name_that_clashes_is_refused_with_its_line() {
    let machine =
        |name, formerly| format!("[[machine]]\nname = '{name}'\nformerly = {formerly}\naddress = '127.0.0.1:1'\n");
    for (text, parts) in [
        (machine("a", "[]") + &machine("b", "['a']"), ["packgate.toml:7:", "the name of another machine"]),
        (machine("a", "['a']"), ["packgate.toml:3:", "own name"]),
        (machine("a", "['x']") + &machine("b", "['x']"), ["packgate.toml:7:", "already a former name of \"a\""]),
    ] {
        Folder::with_config(&text).run(&["check", "packgate.toml"]).fails_with(&parts);
    }
}
