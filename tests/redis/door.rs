//! An address that can be moved from one server to another, as a balancer's or a name in DNS can.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};

pub(crate) struct Door {
    pub(crate) address: SocketAddr,
    servers: Arc<Mutex<Vec<SocketAddr>>>,
}

impl Door {
    /// New connections go to `servers` in turns.
    pub(crate) async fn to(servers: &[SocketAddr]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let door = Self { address: listener.local_addr().unwrap(), servers: Arc::new(Mutex::new(servers.to_vec())) };
        let servers = Arc::clone(&door.servers);
        tokio::spawn(async move {
            for turn in 0.. {
                let (mut client, _) = listener.accept().await.unwrap();
                let server = *servers.lock().unwrap().iter().cycle().nth(turn).unwrap();
                tokio::spawn(
                    async move { copy_bidirectional(&mut client, &mut TcpStream::connect(server).await?).await },
                );
            }
        });
        door
    }

    /// The connections that are open stay where they are.
    pub(crate) fn move_to(&self, server: SocketAddr) {
        *self.servers.lock().unwrap() = vec![server];
    }
}
