//! One upgraded socket, with or without TLS.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use rustix::net::sockopt::set_socket_linger;
use rustls::{ClientConfig, ClientConnection, Stream};

use super::PATIENCE;
use crate::workloads::Workload;
use crate::{Outcome, certificate, upgrade};

pub struct Link {
    pub tcp: TcpStream,
    tls: Option<Box<ClientConnection>>,
}

impl Link {
    /// Sends the request. [`confirm`](Self::confirm) reads the response.
    pub fn request(address: SocketAddr, workload: &Workload, tls: &Arc<ClientConfig>) -> Outcome<Self> {
        let mut link = Self::new(TcpStream::connect(address)?)?;
        if workload.is_tls {
            link.tls = Some(Box::new(ClientConnection::new(tls.clone(), certificate::HOST.try_into()?)?));
        }
        let offer = workload.is_compressed().then_some(workload.offer);
        link.write_all(upgrade::request(offer).as_bytes())?;
        Ok(link)
    }

    pub fn confirm(mut self, workload: &Workload) -> Outcome<Self> {
        upgrade::check(&self.read_head()?, workload.is_compressed())?;
        Ok(self)
    }

    pub fn accept(listener: &TcpListener) -> Outcome<Self> {
        let mut link = Self::new(listener.accept()?.0)?;
        let response = upgrade::response(&link.read_head()?, None)?;
        link.write_all(response.as_bytes())?;
        Ok(link)
    }

    pub fn is_encrypted(&self) -> bool {
        self.tls.is_some()
    }

    fn new(tcp: TcpStream) -> Outcome<Self> {
        tcp.set_nodelay(true)?;
        tcp.set_read_timeout(Some(PATIENCE))?;
        tcp.set_write_timeout(Some(PATIENCE))?;
        // Ending with a reset leaves no TIME_WAIT entries to slow the next round.
        set_socket_linger(&tcp, Some(Duration::ZERO))?;
        Ok(Self { tcp, tls: None })
    }

    fn read_head(&mut self) -> Outcome<Vec<u8>> {
        let (mut head, mut chunk) = (Vec::new(), [0; 1024]);
        while !head.ends_with(upgrade::END_OF_HEAD) {
            match self.read(&mut chunk)? {
                0 => return Err("the subject closed during the handshake".into()),
                length => head.extend(&chunk[..length]),
            }
        }
        Ok(head)
    }
}

impl Read for Link {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.tls.as_deref_mut() {
            Some(tls) => Stream::new(tls, &mut self.tcp).read(buffer),
            None => self.tcp.read(buffer),
        }
    }
}

impl Write for Link {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.tls.as_deref_mut() {
            Some(tls) => Stream::new(tls, &mut self.tcp).write(bytes),
            None => self.tcp.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.tls.as_deref_mut().map_or(Ok(()), |tls| Stream::new(tls, &mut self.tcp).flush())
    }
}
