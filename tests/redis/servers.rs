//! A redis-server process, and a way to give it orders.

use std::net::SocketAddr;
use std::process::Stdio;

use redis::{AsyncConnectionConfig, FromRedisValue, RedisResult};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::nodes::eventually;
use crate::programs::{free_address, program, wait_for_port};

pub(crate) struct Server {
    pub(crate) address: SocketAddr,
    pub(crate) directory: TempDir,
    command: Command,
    child: Child,
}

impl Server {
    pub(crate) async fn start(arguments: &[&str]) -> Option<Self> {
        Self::configured("save \"\"", arguments).await
    }

    /// A Sentinel that watches `primary` under the name `main`, and needs no other to agree with it.
    pub(crate) async fn sentinel(primary: SocketAddr, arguments: &[&str]) -> Option<Self> {
        let config = format!("sentinel monitor main {} {} 1", primary.ip(), primary.port());
        Self::configured(&config, &[&["--sentinel"], arguments].concat()).await
    }

    /// A primary, its replica, and a Sentinel that is ready to fail them over without its usual delays.
    pub(crate) async fn watched_pair() -> Option<[Self; 3]> {
        let primary = Self::start(&["--repl-diskless-sync-delay", "0"]).await?;
        let replica = Self::start(&["--replicaof", "127.0.0.1", &primary.address.port().to_string()]).await?;
        replica.wait_for("INFO replication", "master_link_status:up").await;
        let sentinel = Self::sentinel(primary.address, &[]).await?;
        sentinel.run::<()>("SENTINEL DEBUG info-period 1000 publish-period 200 ping-period 100").await;
        sentinel.wait_for("INFO sentinel", "slaves=1").await;
        Some([primary, replica, sentinel])
    }

    pub(crate) async fn configured(config: &str, arguments: &[&str]) -> Option<Self> {
        let (mut command, address) = (program("redis-server", "redis-server")?, free_address());
        let directory = TempDir::new().unwrap();
        std::fs::write(directory.path().join("redis.conf"), config).unwrap();
        command.args(["redis.conf", "--bind", "127.0.0.1", "--port", &address.port().to_string()]).args(arguments);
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

    pub(crate) async fn restart_with(&mut self, more_arguments: &[&str]) {
        self.command.args(more_arguments);
        self.restart().await;
    }

    /// Has a Sentinel promote the replica, as soon as it has heard from it.
    pub(crate) async fn fail_over(&self) {
        let order = redis::cmd("SENTINEL").arg("FAILOVER").arg("main").take();
        eventually("the failover starts", async || self.query::<()>(&order).await.is_ok()).await;
    }

    /// Asks again after an error too, since a Sentinel cuts off the clients of a server whose role it changes.
    pub(crate) async fn wait_for(&self, words: &str, text: &str) {
        let command = redis::Cmd::new().arg(Vec::from_iter(words.split(' '))).take();
        eventually(text, async || self.query::<String>(&command).await.is_ok_and(|reply| reply.contains(text))).await;
    }

    /// The channels of topics that are listened to, without those of the hubs' probes.
    pub(crate) async fn channels(&self) -> Vec<String> {
        let mut channels: Vec<String> = self.run("PUBSUB CHANNELS").await;
        channels.retain(|channel| channel.starts_with("halyard#") && !channel.starts_with("halyard#probe-"));
        channels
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
