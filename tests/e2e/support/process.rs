//! Runs the built binary.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;

use super::{Http, Metrics, wait_for, wait_until};

/// A temporary folder for a configuration and its files.
pub(crate) struct Folder(tempfile::TempDir);

impl Folder {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// A folder with `packgate.toml`, and [`super::FILLER`] as `filler.xml`.
    pub(crate) fn with_config(config: &str) -> Self {
        let folder = Self::new();
        folder.write("packgate.toml", config);
        folder.write("filler.xml", super::FILLER);
        folder
    }

    pub(crate) fn path(&self) -> &Path {
        self.0.path()
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path
    }

    /// `packgate` with this as its working folder.
    pub(crate) fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_packgate"));
        command.args(args).current_dir(self.path()).env_remove("RUST_LOG");
        command
    }

    /// Runs `packgate` here to its end.
    pub(crate) fn run(&self, args: &[&str]) -> Output {
        self.run_with_input(args, "")
    }

    pub(crate) fn run_with_input(&self, args: &[&str], input: &str) -> Output {
        let mut process = Process::spawn(self.command(args));
        // It may have ended without reading.
        let _ = process.child.stdin.take().unwrap().write_all(input.as_bytes());
        process.wait()
    }
}

/// Runs `packgate` to its end in an empty folder.
pub(crate) fn packgate(args: &[&str]) -> Output {
    Folder::new().run(args)
}

#[derive(Debug)]
pub(crate) struct Output {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// Asserts success, and returns the standard output.
    #[track_caller]
    pub(crate) fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{self:?}");
        self.stdout
    }

    /// Asserts exit code 1 and an error that holds each of `parts`.
    #[track_caller]
    pub(crate) fn fails_with(&self, parts: &[&str]) {
        assert_eq!(self.code, Some(1), "{self:?}");
        parts.iter().for_each(|part| assert!(self.stderr.contains(part), "{part:?} is not in: {}", self.stderr));
    }
}

/// What a process has written to one of its streams so far.
#[derive(Default)]
struct Capture(Arc<Mutex<Vec<u8>>>, Option<JoinHandle<()>>);

impl Capture {
    fn of(mut stream: impl Read + Send + 'static) -> Self {
        let bytes = Arc::<Mutex<Vec<u8>>>::default();
        let shared = bytes.clone();
        let reader = std::thread::spawn(move || {
            let mut chunk = [0; 8192];
            while let Ok(length @ 1..) = stream.read(&mut chunk) {
                shared.lock().extend(&chunk[..length]);
            }
        });
        Self(bytes, Some(reader))
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.0.lock()).into_owned()
    }

    fn finish(&mut self) -> String {
        self.1.take().map(JoinHandle::join).transpose().unwrap();
        self.text()
    }
}

struct Process {
    child: Child,
    stdout: Capture,
    stderr: Capture,
}

impl Process {
    fn spawn(command: Command) -> Self {
        Self::spawn_with(command, Stdio::piped(), Stdio::piped())
    }

    fn spawn_with(mut command: Command, stdout: Stdio, stderr: Stdio) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(stdout).stderr(stderr).spawn().unwrap();
        Self {
            stdout: child.stdout.take().map(Capture::of).unwrap_or_default(),
            stderr: child.stderr.take().map(Capture::of).unwrap_or_default(),
            child,
        }
    }

    fn wait(&mut self) -> Output {
        let status = wait_for("packgate to end", || self.child.try_wait().unwrap());
        Output { code: status.code(), stdout: self.stdout.finish(), stderr: self.stderr.finish() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.stderr.text();
            eprintln!("--- log of packgate ---\n{}", &log[log.ceil_char_boundary(log.len().saturating_sub(6000))..]);
        }
    }
}

/// A `packgate` that keeps running, and is killed when this is dropped.
pub(crate) struct Gateway {
    process: Process,
    pub folder: Arc<Folder>,
}

impl Gateway {
    /// Runs a configuration in a folder made by [`Folder::with_config`].
    pub(crate) fn start(config: &str) -> Self {
        Self::start_in(Arc::new(Folder::with_config(config)))
    }

    /// Runs the folder's `packgate.toml`.
    pub(crate) fn start_in(folder: Arc<Folder>) -> Self {
        Self::spawn(folder.command(&["run", "packgate.toml"]), folder)
    }

    /// Starts any command, and waits until it prints the line `ready`.
    pub(crate) fn spawn(command: Command, folder: Arc<Folder>) -> Self {
        let mut process = Process::spawn(command);
        wait_until("packgate to be ready", || {
            assert_eq!(process.child.try_wait().unwrap(), None, "packgate ended");
            process.stdout.text().lines().any(|line| line == "ready")
        });
        Self { process, folder }
    }

    /// Runs the folder's `packgate.toml` with these streams, and waits for nothing.
    pub(crate) fn start_with_streams(folder: Folder, stdout: Stdio, stderr: Stdio) -> Self {
        let process = Process::spawn_with(folder.command(&["run", "packgate.toml"]), stdout, stderr);
        Self { process, folder: Arc::new(folder) }
    }

    /// The most memory that it has used so far.
    pub(crate) fn peak_mebibytes(&self) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        peak.trim_end_matches("kB").trim().parse::<usize>().unwrap() / 1024
    }

    /// What `packgate_dropped_total` says of a queue.
    pub(crate) fn dropped(&self, queue: &str) -> usize {
        self.metrics().get("packgate_dropped_total", &[("queue", queue)]).unwrap() as usize
    }

    /// The address printed after `name`: `web`, `metrics`, `opcua`, `modbus` or `ws:MACHINE`.
    pub(crate) fn address(&self, name: &str) -> String {
        let stdout = self.stdout();
        let found =
            stdout.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.split_whitespace().next());
        found.unwrap_or_else(|| panic!("no address of {name} in: {stdout}")).to_owned()
    }

    pub(crate) fn http(&self) -> Http {
        Http::new(&self.address("web"))
    }

    pub(crate) fn metrics(&self) -> Metrics {
        Metrics(self.http().get("/metrics").body)
    }

    pub(crate) fn stdout(&self) -> String {
        self.process.stdout.text()
    }

    pub(crate) fn log(&self) -> String {
        self.process.stderr.text()
    }

    #[track_caller]
    pub(crate) fn wait_for_log(&self, part: &str) {
        wait_until(&format!("{part:?} in the log"), || self.log().contains(part));
    }

    /// Waits until the log says that a machine has come online for the first time.
    #[track_caller]
    pub(crate) fn wait_online(&self, machine: &str) {
        self.wait_for_log(&format!("online machine={machine:?}"));
    }

    pub(crate) fn pid(&self) -> u32 {
        self.process.child.id()
    }

    /// Sends a signal such as `HUP`.
    pub(crate) fn signal(&self, name: &str) {
        assert!(Command::new("sh").args(["-c", &format!("kill -{name} {}", self.pid())]).status().unwrap().success());
    }

    /// Replaces the configuration, sends SIGHUP, and waits until the reload has worked or failed.
    pub(crate) fn reload(&self, config: &str) {
        let reloads = || self.log().matches("reloaded").count();
        let before = reloads();
        self.folder.write("packgate.toml", config);
        self.signal("HUP");
        wait_until("the reload", || reloads() > before);
    }

    /// Ends it with a signal such as `TERM` or `KILL`.
    pub(crate) fn end(mut self, signal: &str) -> Output {
        self.signal(signal);
        self.process.wait()
    }
}
