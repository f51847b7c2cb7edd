//! How much a socket holds that its peer has had no room for.
//!
//! No safe call gives this. The safe ways round it are a scan of `/proc/net/tcp`, which takes longer with every socket
//! on the machine, and `TCP_NOTSENT_LOWAT`, which makes every large write wait for the peer. The `micro` benchmark
//! compares the first.
#![allow(unsafe_code)]

use tokio::net::TcpStream;

#[cfg(any(target_os = "linux", target_os = "android"))]
pub(super) fn unsent(socket: &TcpStream) -> usize {
    use std::os::fd::AsRawFd;

    let ask = |request| {
        let mut bytes: libc::c_int = 0;
        // SAFETY: the descriptor is open while `socket` is borrowed, and either request writes one `int` to its
        // argument. If it fails it writes nothing.
        let status = unsafe { libc::ioctl(socket.as_raw_fd(), request, &raw mut bytes) };
        usize::try_from(bytes).ok().filter(|_| status == 0)
    };
    // QEMU knows only the second request, which also counts what is sent and not yet acknowledged.
    ask(libc::SIOCOUTQNSD as _).or_else(|| ask(libc::TIOCOUTQ as _)).unwrap_or(0)
}

/// Other systems report room in smaller steps, so accepted writes show the peer's progress.
#[cfg(not(any(target_os = "linux", target_os = "android")))]
pub(super) fn unsent(_: &TcpStream) -> usize {
    0
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::time::Duration;

    use super::*;

    /// The kernel's table also counts what is sent and not yet acknowledged, which is soon nothing on loopback.
    fn safe_twin(socket: &TcpStream) -> usize {
        let [local, peer] = [socket.local_addr(), socket.peer_addr()].map(|at| format!(":{:04X}", at.unwrap().port()));
        let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
        let mut rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
        // The table is not read in one piece, so a row can be missed while other sockets come and go.
        let row = rows.find(|row| row[1].ends_with(&local) && row[2].ends_with(&peer));
        row.map_or(usize::MAX, |row| usize::from_str_radix(&row[4][..8], 16).unwrap())
    }

    #[tokio::test]
    async fn matches_the_safe_twin() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        assert_eq!(unsent(&socket), 0);
        socket.writable().await.unwrap();
        while socket.try_write(&[0; 1 << 16]).is_ok() {}
        for _ in 0..500 {
            if unsent(&socket) == safe_twin(&socket) {
                return assert!(unsent(&socket) > 0);
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        panic!("{} against {}", unsent(&socket), safe_twin(&socket));
    }
}
