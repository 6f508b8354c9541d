use std::collections::HashMap;
use std::process::Command;

/// The servers that deploy/local/with-services.sh started. `DATABASE_URL` and `AMQP_URL` are never
/// read, so no test can reach a server that was already there.
#[derive(Clone)]
pub struct Servers {
    pub postgres_port: u16,
    pub amqp_port: u16,
    pub amqps_port: u16,
    pub redis_port: u16,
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

    fn from_variables(variables: HashMap<String, String>) -> Self {
        let read = |name: &str| {
            variables
                .get(name)
                .unwrap_or_else(|| panic!("no {name}: run this with `make test`"))
                .clone()
        };
        Self {
            postgres_port: read("LOCAL_POSTGRES_PORT").parse().unwrap(),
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
