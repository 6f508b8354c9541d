//! Lapse's real binaries, as child processes.

use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};

use serde_json::Value;
use uuid::Uuid;

use super::{World, assert_mentions, eventually};

/// Killed when dropped.
pub struct Process {
    command: Command,
    child: Child,
    log: String,
}

pub struct Finished(Output);

/// A name is looked up among the built programs, or those of a long run.
pub fn program_path(program: &str) -> PathBuf {
    let beside = || std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned();
    std::env::var_os("PROGRAMS").map_or_else(beside, PathBuf::from).join(program)
}

impl World {
    fn command(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(program_path(program));
        command.args(arguments).env_clear().envs(self.variables.clone()).stdin(Stdio::null());
        command
    }

    pub fn run(&self, program: &str, arguments: &[&str]) -> Finished {
        Finished(self.command(program, arguments).output().expect("`make test` builds it"))
    }

    pub fn lapse(&self, arguments: &[&str]) -> Finished {
        self.run("lapse", arguments)
    }

    /// Runs `lapse` with arguments that are separated by spaces.
    pub fn call(&self, line: &str) -> Finished {
        self.lapse(&Vec::from_iter(line.split(' ')))
    }

    pub fn lapse_reading(&self, input: impl AsRef<[u8]>, arguments: &[&str]) -> Finished {
        let input = File::open(self.file("input", input)).unwrap();
        Finished(self.command("lapse", arguments).stdin(input).output().unwrap())
    }

    /// The output of a command that succeeds, given `--json`.
    pub fn lapse_json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.lapse(&[arguments, &["--json"]].concat()).succeeds()).unwrap()
    }

    /// Waits until `lapse status` exits 1 with a problem that has these words, and gives that problem.
    pub async fn problem(&self, words: &str) -> String {
        eventually(words, async || {
            let done = self.call("status --json");
            let status: Value = serde_json::from_str(&done.output()).unwrap();
            let mut all = status["problems"]
                .as_array()?
                .iter()
                .filter_map(|problem| problem["what"].as_str());
            all.find(|what| what.contains(words) && done.0.status.code() == Some(1))
                .map(str::to_owned)
        })
        .await
    }

    pub async fn until_all_is_well(&self) {
        eventually("no problem", async || self.call("status").0.status.success().then_some(()))
            .await;
    }

    /// Accepts every warning and skips the wait, as somebody in a hurry would. The promises have to hold for them too.
    pub fn set_up(&self, policy: &str) -> Finished {
        let run = |name: &str, policy: &str| {
            self.lapse(&["setup", "--yes", "--no-wait", "--policy", &self.file(name, policy)])
        };
        let first = run("policy.toml", policy);
        let errors = first.errors();
        let Some((_, lines)) = errors.split_once("\n[accept]\n") else { return first };
        let lines = lines.split("\n\n").next().unwrap();
        let policy = match policy.split_once("[accept]\n") {
            Some((before, after)) => format!("{before}[accept]\n{lines}\n{after}"),
            None => format!("accept.{}\n{policy}", lines.replace('\n', "\naccept.")),
        };
        let mut second = run("accepted.toml", &policy);
        second.0.stderr.extend(errors.bytes());
        second
    }

    /// For the warnings that a test's own triggers have brought.
    pub async fn accept_warnings(&self) {
        let policy = self.list("source FROM lapse.policies ORDER BY version DESC LIMIT 1").await;
        self.set_up(&format!("{policy}\n")).succeeds();
    }

    pub fn set_up_as_written(&self, policy: &str) -> Finished {
        self.lapse(&["setup", "--yes", "--policy", &self.file("policy.toml", policy)])
    }

    pub fn spawn(&self, program: &str, arguments: &[&str]) -> Process {
        let name = program.rsplit('/').next().unwrap();
        let log = self.file(&format!("{name}-{}.log", Uuid::now_v7()), "");
        let file = || File::options().append(true).open(&log).unwrap();
        let mut command = self.command(program, arguments);
        let child = command.stdout(file()).stderr(file()).spawn().expect("`make test` builds it");
        Process { command, child, log }
    }

    /// Starts `lapse` with arguments that are separated by spaces.
    pub fn call_in_background(&self, line: &str) -> Process {
        self.spawn("lapse", &Vec::from_iter(line.split(' ')))
    }

    pub fn start(&self, worker: &str) -> Process {
        self.spawn(&format!("lapse-{worker}"), &[])
    }

    /// Each worker's own binary.
    pub fn start_each(&self) -> [Process; 4] {
        ["accounts", "workspaces", "holds", "timers"].map(|worker| self.start(worker))
    }

    /// All workers in one process. The test itself fires the timers.
    pub fn start_all(&self) -> Process {
        self.call_in_background("run --no-scheduler")
    }
}

impl Process {
    pub fn output(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    /// Fails on a line that is not JSON.
    pub fn log_lines(&self) -> Vec<Value> {
        let output = self.output();
        let whole = output.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        whole.map(|line| serde_json::from_str(line).expect(line)).collect()
    }

    /// Waits until it has logged this message so many times.
    pub async fn logged(&self, message: &str, times: usize) {
        eventually(message, async || (self.times_logged(message) >= times).then_some(())).await;
    }

    pub fn times_logged(&self, message: &str) -> usize {
        self.log_lines().iter().filter(|line| line["message"] == message).count()
    }

    /// Asks its HTTP server, and gives the status and the body.
    pub async fn get(&self, path: &str) -> (u16, String) {
        let said =
            || self.log_lines().iter().find_map(|line| line["address"].as_str().map(str::to_owned));
        let address = eventually("an address", async || said()).await;
        let (mut stream, mut reply) = (TcpStream::connect(address).unwrap(), String::new());
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut reply).unwrap();
        (reply[9..12].parse().unwrap(), reply.split_once("\r\n\r\n").unwrap().1.to_owned())
    }

    /// In MB, or `None` once it has ended. The program's own code doesn't count, since how much of that is mapped depends
    /// on the kernel and the build.
    pub fn peak_memory(&self) -> Option<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).ok()?;
        let kilobytes =
            |name| status.split_once(name)?.1.split_whitespace().next()?.parse::<u64>().ok();
        Some(kilobytes("VmHWM:")?.saturating_sub(kilobytes("RssFile:")?) / 1024)
    }

    pub fn terminate(&self) {
        self.signal("TERM");
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub fn kill_and_restart(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
        self.child = self.command.spawn().unwrap();
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub async fn exit_code(&mut self) -> Option<i32> {
        eventually("the process to end", async || self.child.try_wait().unwrap()).await.code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let output = self.output();
            let last = &output[output.ceil_char_boundary(output.len().saturating_sub(20_000))..];
            println!("{}:\n{last}", self.log);
        }
    }
}

impl Finished {
    /// Gives the standard output.
    #[track_caller]
    pub fn succeeds(&self) -> String {
        assert!(self.0.status.success(), "{}", self.errors());
        self.output()
    }

    #[track_caller]
    pub fn fails(&self, code: i32, message: &str) -> &Self {
        assert_eq!(self.0.status.code(), Some(code), "{}", self.errors());
        assert_mentions(self.errors(), message);
        self
    }

    pub fn output(&self) -> String {
        String::from_utf8(self.0.stdout.clone()).unwrap()
    }

    pub fn errors(&self) -> String {
        String::from_utf8(self.0.stderr.clone()).unwrap()
    }
}
