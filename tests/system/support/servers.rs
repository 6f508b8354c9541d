use std::collections::HashMap;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};

/// The servers that deploy/local/with-services.sh started. `DATABASE_URL` and `AMQP_URL` are never
/// read, so no test can reach a server that was already there.
#[derive(Clone)]
pub struct Servers {
    pub postgres_port: u16,
    /// PgBouncer's if there is one, and otherwise the same.
    pub pooler_port: u16,
    /// Nothing listens there until a test starts the standby.
    pub standby_port: u16,
    pub amqp_port: u16,
    pub amqps_port: u16,
    pub redis_port: u16,
    pub rediss_port: u16,
    pub s3_port: u16,
    pub python: String,
    pub password: String,
    pub ca_file: String,
    pub scratch: String,
    variables: HashMap<String, String>,
}

impl Servers {
    pub fn get() -> Self {
        Self::from_variables(std::env::vars().collect())
    }

    /// Servers for one test to break. They stop when the process is dropped, which closes its input.
    pub fn start_own() -> (Self, Child) {
        let script =
            Path::new(&Self::get().variables["LOCAL_CONTROL"]).with_file_name("with-services.sh");
        let mut command = Command::new(script);
        command.args(["--s3", "sh", "-c", "env | grep ^LOCAL_; echo; cat"]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.as_mut().unwrap()).lines().map(Result::unwrap);
        let variables = lines.map_while(|line| {
            line.split_once('=').map(|(name, value)| (name.into(), value.into()))
        });
        (Self::from_variables(variables.collect()), child)
    }

    fn from_variables(variables: HashMap<String, String>) -> Self {
        let read = |name: &str| {
            variables
                .get(name)
                .unwrap_or_else(|| panic!("no {name}: run this with `make test`"))
                .clone()
        };
        Self {
            postgres_port: read("LOCAL_POSTGRES_PORT").parse().unwrap(),
            pooler_port: read("LOCAL_POOLER_PORT").parse().unwrap(),
            standby_port: read("LOCAL_STANDBY_PORT").parse().unwrap(),
            rediss_port: read("LOCAL_REDISS_PORT").parse().unwrap(),
            amqp_port: read("LOCAL_AMQP_PORT").parse().unwrap(),
            amqps_port: read("LOCAL_AMQPS_PORT").parse().unwrap(),
            redis_port: read("LOCAL_REDIS_PORT").parse().unwrap(),
            s3_port: read("LOCAL_S3_PORT").parse().unwrap(),
            python: read("LOCAL_PYTHON"),
            password: read("LOCAL_PASSWORD"),
            ca_file: read("LOCAL_CA_FILE"),
            scratch: read("LOCAL_SCRATCH"),
            variables,
        }
    }

    /// Runs deploy/local/server.sh.
    pub fn control(&self, arguments: &[&str]) {
        let mut command = Command::new(&self.variables["LOCAL_CONTROL"]);
        let done = command.args(arguments).envs(&self.variables).output().unwrap();
        assert!(done.status.success(), "{arguments:?}: {done:?}");
    }

    pub fn database_url(&self, role: &str, port: u16, database: &str) -> String {
        format!("postgres://{role}:{}@127.0.0.1:{port}/{database}", self.password)
    }

    pub fn redis_url(&self, port: u16, database: u32) -> String {
        format!("redis://:{}@127.0.0.1:{port}/{database}", self.password)
    }

    pub fn amqp_url(&self, scheme: &str, port: u16) -> String {
        format!("{scheme}://lapse:{}@127.0.0.1:{port}", self.password)
    }
}
