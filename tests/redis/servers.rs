//! A redis-server process, and a way to give it orders.

use std::net::SocketAddr;
use std::process::Stdio;

use redis::{AsyncConnectionConfig, FromRedisValue, RedisResult};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::programs::{free_address, program, wait_for_port};

pub(crate) struct Server {
    pub(crate) address: SocketAddr,
    pub(crate) directory: TempDir,
    command: Command,
    child: Child,
}

impl Server {
    pub(crate) async fn start(arguments: &[&str]) -> Option<Self> {
        let (mut command, address) = (program("redis-server", "redis-server")?, free_address());
        let directory = TempDir::new().unwrap();
        command.args(["--bind", "127.0.0.1", "--port", &address.port().to_string(), "--save", ""]).args(arguments);
        let child = command.current_dir(&directory).stdout(Stdio::null()).kill_on_drop(true).spawn().unwrap();
        wait_for_port(address).await;
        Some(Self { address, directory, command, child })
    }

    pub(crate) fn url(&self) -> String {
        format!("redis://{}", self.address)
    }

    pub(crate) async fn kill(&mut self) {
        self.child.kill().await.unwrap();
    }

    pub(crate) async fn restart(&mut self) {
        self.child = self.command.spawn().unwrap();
        wait_for_port(self.address).await;
    }

    /// `STOP` freezes it, and `CONT` lets it go on.
    pub(crate) async fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.child.id().unwrap());
        assert!(Command::new("sh").args(["-c", &script]).status().await.unwrap().success());
    }

    /// Runs a command whose words are separated by spaces.
    pub(crate) async fn run<T: FromRedisValue>(&self, words: &str) -> T {
        self.query(redis::Cmd::new().arg(Vec::from_iter(words.split(' ')))).await.expect(words)
    }

    pub(crate) async fn query<T: FromRedisValue>(&self, command: &redis::Cmd) -> RedisResult<T> {
        let config = AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let mut connection = self.client().get_multiplexed_async_connection_with_config(&config).await?;
        command.query_async(&mut connection).await
    }

    pub(crate) fn client(&self) -> redis::Client {
        redis::Client::open(self.url()).unwrap()
    }
}
