//! Many non-blocking links under one epoll.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, OwnedFd};

use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::net::{RecvFlags, recv};

use super::Tally;
use super::link::Link;
use super::traffic::Traffic;
use super::wire::FrameCounter;
use crate::Outcome;
use crate::workloads::{Job, Workload};

pub struct Connections {
    pub all: Vec<Connection>,
    poller: Poller,
    buffer: Vec<u8>,
}

impl Connections {
    /// Checks one message on each link, and makes them non-blocking.
    pub fn new(mut links: Vec<Link>, workload: &Workload, traffic: &Traffic) -> Outcome<Self> {
        let (poller, mut all) = (Poller::new()?, Vec::new());
        let senders = if workload.job == Job::FanOut { 1 } else { links.len() };
        links[..senders].iter_mut().try_for_each(|link| traffic.send_probe(link))?;
        for (index, mut link) in links.into_iter().enumerate() {
            let wire_length = traffic.expect_probe(&mut link)?;
            if workload.job != Job::FanOut {
                traffic.fill_windows(&mut link)?;
            }
            let counter = if workload.is_compressed() || link.is_encrypted() {
                Counter::Frames(FrameCounter::default())
            } else {
                Counter::Bytes { wire_length, partial: 0 }
            };
            link.tcp.set_nonblocking(true)?;
            poller.watch(&link.tcp, index)?;
            all.push(Connection { link, counter, turn: index, unwritten: 0, awaited: 0 });
        }
        Ok(Self { all, poller, buffer: vec![0; 256 << 10] })
    }

    /// Reads from each connection that is ready, and hands it to `then` with its index and its new messages.
    pub fn poll(
        &mut self,
        tally: &mut Tally,
        mut then: impl FnMut(&mut Connection, usize, usize) -> Outcome,
    ) -> Outcome {
        for (index, readable) in self.poller.ready()? {
            let (connection, before) = (&mut self.all[index], tally.messages);
            if readable {
                connection.receive(&mut self.buffer, tally)?;
            }
            then(connection, index, tally.messages - before)?;
        }
        Ok(())
    }

    /// A count that had drifted, or a stream out of step, would fail this.
    pub fn check_still_in_step(&mut self, traffic: &Traffic) -> Outcome {
        if self.all.iter().any(|connection| matches!(connection.counter, Counter::Bytes { partial: 1.., .. })) {
            return Err("the subject sent stray bytes".into());
        }
        let first = &mut self.all[0];
        if let Counter::Bytes { .. } = first.counter {
            first.link.tcp.set_nonblocking(false)?;
            traffic.send_probe(&mut first.link)?;
            traffic.expect_probe(&mut first.link)?;
        }
        Ok(())
    }
}

pub struct Connection {
    /// Messages that are yet to arrive.
    pub awaited: usize,
    link: Link,
    counter: Counter,
    turn: usize,
    unwritten: usize,
}

enum Counter {
    /// Every message is as long as the probe was, so the kernel can discard the bytes without copying them to us.
    Bytes {
        wire_length: usize,
        partial: usize,
    },
    Frames(FrameCounter),
}

impl Connection {
    pub fn start_batch(&mut self, traffic: &Traffic) -> Outcome {
        if self.unwritten > 0 {
            return Err("the subject has stopped reading".into());
        }
        self.turn += 1;
        self.unwritten = traffic.batch(self.turn).len();
        self.resume_batch(traffic)
    }

    pub fn resume_batch(&mut self, traffic: &Traffic) -> Outcome {
        let batch = traffic.batch(self.turn);
        while self.unwritten > 0 {
            let Some(written) = unless_blocked(self.link.write(&batch[batch.len() - self.unwritten..]))? else { break };
            self.unwritten -= written;
        }
        unless_blocked(self.link.flush())?;
        Ok(())
    }

    fn receive(&mut self, buffer: &mut [u8], tally: &mut Tally) -> Outcome {
        while let Some(length) = unless_blocked(self.read(buffer))? {
            let messages = match &mut self.counter {
                _ if length == 0 => return Err("the subject closed a connection".into()),
                Counter::Frames(frames) => frames.count(&buffer[..length])?,
                Counter::Bytes { wire_length, partial } => {
                    let bytes = *partial + length;
                    *partial = bytes % *wire_length;
                    bytes / *wire_length
                }
            };
            self.awaited = self.awaited.checked_sub(messages).ok_or("more messages arrived than were sent")?;
            tally.messages += messages;
            tally.bytes += length;
            // A short read has emptied the socket, unless TLS stands in between.
            if self.awaited == 0 || (length < buffer.len() && !self.link.is_encrypted()) {
                break;
            }
        }
        Ok(())
    }

    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.counter {
            Counter::Bytes { .. } => Ok(recv(&self.link.tcp, buffer, RecvFlags::TRUNC)?.1),
            Counter::Frames(_) => self.link.read(buffer),
        }
    }
}

/// Edge-triggered readiness, asked for without waiting.
pub struct Poller {
    epoll: OwnedFd,
    events: Vec<Event>,
}

impl Poller {
    pub fn new() -> Outcome<Self> {
        Ok(Self { epoll: epoll::create(CreateFlags::CLOEXEC)?, events: Vec::with_capacity(256) })
    }

    pub fn watch(&self, socket: impl AsFd, index: usize) -> Outcome {
        let interest = EventFlags::IN | EventFlags::OUT | EventFlags::ET;
        Ok(epoll::add(&self.epoll, socket, EventData::new_u64(index as u64), interest)?)
    }

    /// The index of each socket that is ready, and whether it is readable.
    pub fn ready(&mut self) -> Outcome<impl Iterator<Item = (usize, bool)>> {
        self.events.clear();
        epoll::wait(&self.epoll, spare_capacity(&mut self.events), Some(&Timespec::default()))?;
        Ok(self.events.iter().map(|&Event { data, flags, .. }| (data.u64() as usize, flags.contains(EventFlags::IN))))
    }
}

pub fn unless_blocked<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}
