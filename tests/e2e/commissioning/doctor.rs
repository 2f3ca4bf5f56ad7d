use std::time::{Duration, Instant};

use super::{assert_has, not_ws};
use crate::support::{Answer, Folder, Gateway, Machine, fixture, frame, wait_until};

/// A filler whose `counter` rises by 850 a minute.
fn producing(counter: u16) -> Machine {
    let machine = Machine::filler();
    let began = Instant::now();
    let counting = machine.clone();
    machine.script(move |_| {
        counting.set(counter, (began.elapsed().as_secs_f64() * 850.0 / 60.0) as u32);
        Answer::Normal
    });
    machine
}

fn stopped() -> Machine {
    let machine = Machine::filler();
    machine.set(300, 1);
    machine
}

fn section(machine: &Machine, name: &str) -> String {
    format!("[[machine]]\nname = {name:?}\naddress = \"{}\"\ntimeout = \"20s\"\n", machine.address)
}

#[test]
fn doctor_names_tag_evidence_and_fix_and_the_fix_works() {
    let machine = producing(50005);
    machine.set(401, 850);
    let config = format!("data_dir = 'data'\n{}", section(&machine, "labeller"));
    let folder = Folder::with_config(&config);
    let output = folder.run(&["doctor", "packgate.toml"]);
    output.fails_with(&["watching the machines directly", "1 of 1"]);
    assert_has(&output.stdout, &["WS_Cur_Mach_Spd: as Real it reads 1.191e-42, which is the integer 850."]);

    folder.write("packgate.toml", config + output.stdout.split_once("Fix:").unwrap().1);
    let shown = folder.run(&["doctor", "packgate.toml"]).success();
    assert_has(&shown, &["Execute, 850 items a minute", "Nothing looks wrong."]);
    assert_eq!(machine.writes(), []);
    assert!(!folder.path().join("data").exists());
}

#[test]
fn the_running_gateway_warns_once_of_each_fault_and_doctor_asks_it() {
    let hourly = producing(50005);
    let junk = producing(50220);
    let healthy = producing(50005);
    let real = stopped();
    let odd_state = stopped();
    let slow = stopped();
    let wrong = Machine::new([(300, 1)]);
    hourly.set(401, 51_000f32.to_bits());
    real.set(30003, 2f32.to_bits());
    odd_state.set(300, 1 << 24);
    slow.script(|_| Answer::Late(Duration::from_millis(20)));
    let machines = [(&hourly, "hourly"), (&junk, "junk"), (&healthy, "healthy"), (&real, "real"), (&odd_state, "odd")];
    let config: String = machines.iter().map(|(machine, name)| section(machine, name)).collect();
    let web = format!("[[machine]]\nname = 'web'\naddress = '{}'\ntimeout = '20s'\n", not_ws());
    let wrong = section(&wrong, "wrong") + "description = 'filler.xml'\n";
    let gateway = Gateway::start(&[config, slow.section("slow"), web, wrong].concat());
    let expected = [
        "about 60 times too high",
        r#"processed = "WS_Tot_Packages""#,
        r#"WS_Bottle_Type = { type = "Real" }"#,
        "the state value 16777216",
        "cannot keep the poll period of 100ms",
        "answers, but it is not WS",
        "the machine refuses to give this tag",
    ];
    expected.iter().for_each(|part| gateway.wait_for_log(part));

    let output = gateway.folder.run(&["doctor", "packgate.toml"]);
    output.fails_with(&["Asking the running gateway", "7 of 8"]);
    assert_has(&output.stdout, &expected);
    assert_has(&output.stdout, &[r#"[machine.tags] WS_Cur_Mach_Spd = { unit = "1/h" }"#]);
    assert_eq!(healthy.connections(), 1);
    expected.iter().for_each(|part| assert_eq!(gateway.log().matches(part).count(), 1, "{part}"));
}

#[test]
fn a_machine_that_answers_at_last_is_no_longer_called_not_ws() {
    let machine = stopped();
    machine.power(false);
    let gateway = Gateway::start(&section(&machine, "busy"));
    gateway.wait_for_log("another client holds its only connection");
    machine.power(true);
    gateway.wait_online("busy");
    let shown = gateway.folder.run(&["doctor", "packgate.toml", "--json"]).success();
    assert_has(&shown, &[r#""online": true"#, r#""findings": []"#]);
}

#[test]
fn replies_that_keep_coming_late_call_for_a_longer_timeout() {
    let machine = stopped();
    let mut requests = 0;
    machine.script(move |_| {
        requests += 1;
        if requests % 40 == 0 { Answer::Late(Duration::from_millis(700)) } else { Answer::Normal }
    });
    Gateway::start(&machine.section("late").replace("5s", "500ms")).wait_for_log("Fix: timeout = ");
}

#[test]
fn replies_that_are_lost_call_for_no_longer_timeout() {
    let machine = stopped();
    let mut requests = 0;
    machine.script(move |_| {
        requests += 1;
        if requests % 20 == 0 { Answer::Silence } else { Answer::Normal }
    });
    let gateway = Gateway::start(&machine.section("lossy").replace("5s", "500ms"));
    wait_until("many losses", || machine.connections() > 6);
    gateway.wait_for_log("now and then a reply is lost");
    assert!(!gateway.log().contains("Fix: timeout"), "{}", gateway.log());
}

#[test]
fn a_machine_that_answers_in_ws_but_cannot_be_read_is_told_why() {
    type Script = fn(u16) -> Answer;
    let scripts: [(&str, Script, &str); 4] = [
        ("slow", |_| Answer::Late(Duration::from_millis(700)), "timeouts"),
        ("line_end", |tag| Answer::Bytes([frame(0, tag, 1), b"\r\n".to_vec()].concat()), "extra_bytes"),
        ("twice", |tag| Answer::Bytes(frame(0, tag, 1).repeat(2)), "extra_bytes"),
        ("busy", |_| Answer::Status(0xcccc), "stays_busy"),
    ];
    let machines = scripts.map(|(name, script, _)| {
        let machine = stopped();
        machine.script(move |request| script(request.tag));
        (machine.section(name).replace("5s", "500ms"), machine)
    });
    let gateway = Gateway::start(&machines.iter().map(|(section, _)| section.as_str()).collect::<String>());
    let kinds = || {
        let shown = gateway.folder.run(&["doctor", "packgate.toml", "--json", "--watch", "500ms"]).stdout;
        let report: serde_json::Value = serde_json::from_str(&shown).unwrap();
        let kinds = |machine: &serde_json::Value| {
            machine["findings"].as_array().unwrap().iter().map(|it| it["kind"].as_str().unwrap().to_owned()).collect()
        };
        report["machines"].as_array().unwrap().iter().map(kinds).collect::<Vec<Vec<_>>>()
    };
    wait_until("each machine's finding", || {
        kinds()
            .iter()
            .zip(scripts)
            .all(|(kinds, (.., kind))| kinds.iter().any(|it| it == kind) && !kinds.contains(&"not_ws".into()))
    });
}

#[test]
fn the_simulators_wrong_values_are_each_diagnosed() {
    let folder = std::sync::Arc::new(Folder::new());
    let scenario = fixture("scenarios/wrong-values.toml");
    let mut simulate = folder.command(&["simulate", "--listen", "127.0.0.1:0", "--no-faults", "--output", "."]);
    simulate.arg("--scenario").arg(scenario).args(["blow_moulder", "filler", "labeller", "packer", "palletiser"]);
    let _line = Gateway::spawn(simulate, folder.clone());
    let written = std::fs::read_to_string(folder.path().join("packgate.toml")).unwrap();
    let machines = &written[written.find("[[machine]]").unwrap()..];
    folder.write("packgate.toml", machines.replace("[[machine]]", "[[machine]]\ntimeout = '20s'"));
    let gateway = Gateway::start_in(folder);
    for part in ["stood still at 33558528", "60 times too high", "is the integer", "is the Real", "fits no table"] {
        gateway.wait_for_log(part);
    }
}
