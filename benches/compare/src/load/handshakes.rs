//! Connections that open, exchange Close frames and end, as fast as the subject allows.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use rustix::net::sockopt::set_socket_linger;

use super::connection::{Poller, unless_blocked};
use super::wire::{self, CLOSE, FIN, MASK};
use super::{TURN, Tally, check_patience};
use crate::workloads::Workload;
use crate::{Outcome, upgrade};

struct Attempt {
    tcp: TcpStream,
    response: Vec<u8>,
    upgraded: bool,
}

pub fn turn(address: SocketAddr, workload: &Workload) -> Outcome<Tally> {
    let request = upgrade::request(None);
    let close = wire::frame(FIN | CLOSE, &1000_u16.to_be_bytes(), Some(MASK));
    let open = |poller: &Poller, index| -> Outcome<Attempt> {
        let mut tcp = TcpStream::connect(address)?;
        tcp.write_all(request.as_bytes())?;
        tcp.set_nonblocking(true)?;
        // Without a reset, TIME_WAIT would use up the ports.
        set_socket_linger(&tcp, Some(Duration::ZERO))?;
        poller.watch(&tcp, index)?;
        Ok(Attempt { tcp, response: Vec::new(), upgraded: false })
    };

    let (start, mut poller, mut tally) = (Instant::now(), Poller::new()?, Tally::default());
    let first = (0..workload.connections).map(|index| open(&poller, index).map(Some));
    let mut attempts = first.collect::<Outcome<Vec<_>>>()?;
    while attempts.iter().any(Option::is_some) {
        let readable: Vec<_> = poller.ready()?.filter_map(|(index, readable)| readable.then_some(index)).collect();
        for index in readable {
            if let Some(attempt) = &mut attempts[index]
                && attempt.advance(&close)?
            {
                tally.messages += 1;
                tally.bytes += attempt.response.len();
                attempts[index] = (start.elapsed() < TURN).then(|| open(&poller, index)).transpose()?;
            }
        }
        check_patience(start)?;
    }
    Ok(tally)
}

impl Attempt {
    /// Whether the subject has now answered the Close.
    fn advance(&mut self, close: &[u8]) -> Outcome<bool> {
        let mut chunk = [0; 512];
        let Some(length) = unless_blocked(self.tcp.read(&mut chunk))? else { return Ok(false) };
        match chunk[..length] {
            [] => return Err("the subject closed without a Close frame".into()),
            [first, ..] if self.upgraded && first == FIN | CLOSE => return Ok(true),
            _ if self.upgraded => return Err("the subject did not answer with a Close frame".into()),
            _ => self.response.extend(&chunk[..length]),
        }
        if self.response.ends_with(upgrade::END_OF_HEAD) {
            upgrade::check(&self.response, false)?;
            self.tcp.write_all(close)?;
            self.upgraded = true;
        }
        Ok(false)
    }
}
