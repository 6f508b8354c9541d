//! Lapse's real binaries, as child processes.

use std::fs::File;
use std::process::{Child, Command, Output, Stdio};

use serde_json::Value;
use uuid::Uuid;

use super::{World, assert_mentions, eventually};

/// Killed when dropped.
pub struct Process {
    child: Child,
    log: String,
}

pub struct Finished(Output);

impl World {
    fn command(&self, program: &str, arguments: &[&str]) -> Command {
        let test_binary = std::env::current_exe().unwrap();
        let mut command = Command::new(test_binary.ancestors().nth(2).unwrap().join(program));
        command.args(arguments).env_clear().envs(self.variables.clone()).stdin(Stdio::null());
        command
    }

    pub fn run(&self, program: &str, arguments: &[&str]) -> Finished {
        Finished(self.command(program, arguments).output().expect("`make test` builds it"))
    }

    pub fn lapse(&self, arguments: &[&str]) -> Finished {
        self.run("lapse", arguments)
    }

    /// The output of a command that succeeds, given `--json`.
    pub fn lapse_json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.lapse(&[arguments, &["--json"]].concat()).succeeds()).unwrap()
    }

    pub fn set_up(&self, policy: &str) -> Finished {
        self.lapse(&["setup", "--yes", "--policy", &self.file("policy.toml", policy)])
    }

    pub fn spawn(&self, program: &str, arguments: &[&str]) -> Process {
        let name = program.rsplit('/').next().unwrap();
        let log = self.file(&format!("{name}-{}.log", Uuid::now_v7()), "");
        let file = || File::options().append(true).open(&log).unwrap();
        let child = self.command(program, arguments).stdout(file()).stderr(file()).spawn();
        Process { child: child.expect("`make test` builds it"), log }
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
        self.spawn("lapse", &["run", "--no-scheduler"])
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
        let count = || self.log_lines().iter().filter(|line| line["message"] == message).count();
        eventually(message, async || (count() >= times).then_some(())).await;
    }

    pub fn terminate(&self) {
        let kill = format!("kill -TERM {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub async fn exit_code(&mut self) -> Option<i32> {
        eventually("the process to end", async || self.child.try_wait().unwrap()).await.code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        // The test runner shows this only for a test that fails.
        println!("{}:\n{}", self.log, self.output());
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
