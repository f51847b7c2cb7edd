//! The browser's WebSocket, with the size limits and deadlines that it lacks. `WebSocket`, its halves and its spawned
//! handles all point to one of these.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};

use js_sys::{Array, JsString, Uint8Array};
use wasm_bindgen::prelude::*;
use web_sys::{BinaryType, CloseEvent, MessageEvent};

use super::runtime::{self, GOING_AWAY};
use super::watch::watch;
use crate::config::Config;
use crate::{CloseCode, CloseFrame, Error, Message};

/// A browser cannot pause its input, so even a client of small messages has room for a burst.
const MIN_READ_QUEUE: usize = 16 << 20;

/// These stand for 1009 and 1013, which a browser does not let us send.
const MESSAGE_TOO_BIG: u16 = 4009;
const TRY_AGAIN_LATER: u16 = 4013;

type Listener = Closure<dyn FnMut(JsValue)>;

pub(super) struct Socket {
    ws: web_sys::WebSocket,
    pub(super) config: Config,
    /// Set on opening, and empty if none was agreed.
    subprotocol: OnceCell<String>,
    inbox: RefCell<Inbox>,
    /// How many bytes the browser was ever given.
    sent: Cell<u64>,
    pub(super) has_application_closed: Cell<bool>,
    /// Whether the task of [`watch`] is running.
    pub(super) is_watched: Cell<bool>,
    /// How the connection ended, and the peer's Close or what stands for it.
    end: OnceCell<(Result<(), Error>, CloseFrame)>,
    pub(super) code_on_drop: Cell<u16>,
    wakers: RefCell<Vec<Waker>>,
    listeners: [Listener; 3],
}

#[derive(Default)]
struct Inbox {
    messages: VecDeque<Message>,
    bytes: usize,
    has_been_read: bool,
    is_discarded: bool,
    is_end_reported: bool,
}

impl Socket {
    /// Begins to connect. `None` if the browser forbids it.
    pub(super) fn new(url: &str, subprotocols: &[String], config: Config) -> Option<Rc<Self>> {
        let subprotocols: Array = subprotocols.iter().map(JsValue::from).collect();
        let ws = web_sys::WebSocket::new_with_str_sequence(url, &subprotocols).ok()?;
        ws.set_binary_type(BinaryType::Arraybuffer);
        let socket = Rc::new_cyclic(|socket| Self {
            ws,
            config,
            subprotocol: OnceCell::new(),
            inbox: RefCell::default(),
            sent: Cell::new(0),
            has_application_closed: Cell::new(false),
            is_watched: Cell::new(false),
            end: OnceCell::new(),
            code_on_drop: Cell::new(GOING_AWAY),
            wakers: RefCell::default(),
            listeners: [Self::on_open, Self::on_message, Self::on_close].map(|handle| listener(socket, handle)),
        });
        // An `error` event says nothing, and a `close` event always follows it.
        let [open, message, close] =
            socket.listeners.each_ref().map(|listener| Some(listener.as_ref().unchecked_ref()));
        socket.ws.set_onopen(open);
        socket.ws.set_onmessage(message);
        socket.ws.set_onclose(close);
        Some(socket)
    }

    /// Whether the connection opened, once that is known.
    pub(super) fn poll_opened(&self, cx: &Context<'_>) -> Poll<bool> {
        let has_opened = self.subprotocol.get().is_some();
        self.ready_or_wait(cx, (has_opened || self.has_ended()).then_some(has_opened))
    }

    pub(super) fn subprotocol(&self) -> Option<&str> {
        self.subprotocol.get().map(String::as_str).filter(|name| !name.is_empty())
    }

    pub(super) fn close_frame(&self) -> Option<&CloseFrame> {
        self.end.get().map(|(_, frame)| frame)
    }

    pub(super) fn has_ended(&self) -> bool {
        self.end.get().is_some()
    }

    pub(super) fn poll_message(&self, cx: &Context<'_>) -> Poll<Option<Result<Message, Error>>> {
        let mut inbox = self.inbox.borrow_mut();
        inbox.has_been_read = true;
        if let Some(message) = inbox.messages.pop_front() {
            inbox.bytes -= size(&message);
            if inbox.messages.is_empty() && self.has_ended() {
                self.wake();
            }
            return Poll::Ready(Some(Ok(message)));
        }
        self.ready_or_wait(cx, self.outcome()).map(|outcome| {
            let is_first_report = !std::mem::replace(&mut inbox.is_end_reported, true);
            outcome.err().filter(|_| is_first_report).map(Err)
        })
    }

    pub(super) fn is_read_to_end(&self) -> bool {
        self.inbox.borrow().is_end_reported
    }

    pub(super) fn has_been_read(&self) -> bool {
        self.inbox.borrow().has_been_read
    }

    /// Ready once every message has been read, or at once if this side closed or timed out.
    pub(super) fn poll_caught_up(&self, cx: &Context<'_>) -> Poll<()> {
        let is_our_end =
            self.has_application_closed.get() || matches!(self.end.get(), Some((Err(Error::Timeout(_)), _)));
        self.ready_or_wait(cx, (is_our_end || self.inbox.borrow().messages.is_empty()).then_some(()))
    }

    /// Drops the messages that have arrived, and those that will.
    pub(super) fn discard_input(&self) {
        let mut inbox = self.inbox.borrow_mut();
        (inbox.messages, inbox.bytes, inbox.is_discarded) = (VecDeque::new(), 0, true);
        self.wake();
    }

    /// Whether a message may be queued now.
    pub(super) fn has_room(&self) -> Result<bool, Error> {
        self.check_open().map(|()| (self.ws.buffered_amount() as usize) < self.config.write_queue_size)
    }

    pub(super) fn poll_room(&self, cx: &Context<'_>) -> Poll<Result<(), Error>> {
        self.ready_or_wait(cx, self.has_room()?.then_some(Ok(())))
    }

    pub(super) fn start_send(self: &Rc<Self>, message: &Message) -> Result<(), Error> {
        // After a close the browser takes a message without a word, and drops it.
        self.check_open()?;
        let queued = match message {
            Message::Text(text) => self.ws.send_with_str(text),
            // Copied, because `send` refuses a view of memory that threads share.
            Message::Binary(bytes) => self.ws.send_with_array_buffer_view(&Uint8Array::from(&bytes[..])),
        };
        queued.map_err(|_| std::io::Error::other("the browser refused to send a message"))?;
        self.sent.set(self.sent.get() + message.len() as u64);
        watch(self);
        Ok(())
    }

    pub(super) async fn feed(self: &Rc<Self>, message: Message) -> Result<(), Error> {
        poll_fn(|cx| self.poll_room(cx)).await?;
        self.start_send(&message)
    }

    pub(super) fn sent(&self) -> u64 {
        self.sent.get()
    }

    /// How many bytes the browser has passed on to the network.
    pub(super) fn written(&self) -> u64 {
        self.sent().saturating_sub(self.ws.buffered_amount().into())
    }

    pub(super) fn poll_written(&self, cx: &Context<'_>, bytes: u64) -> Poll<Result<(), Error>> {
        if self.written() >= bytes {
            return Poll::Ready(Ok(()));
        }
        self.ready_or_wait(cx, self.outcome().map(|outcome| outcome.and(Err(Error::Closed))))
    }

    pub(super) async fn flush(&self) -> Result<(), Error> {
        let sent = self.sent();
        poll_fn(|cx| self.poll_written(cx, sent)).await
    }

    /// The browser sends the Close after what is queued. It ignores any later one.
    pub(super) fn start_close(self: &Rc<Self>, code: CloseCode, reason: &str) -> Result<(), Error> {
        runtime::close_frame(code, reason)?;
        if !self.has_application_closed.replace(true) {
            let _ = self.ws.close_with_code_and_reason(code.into(), reason);
            watch(self);
            self.wake();
        }
        Ok(())
    }

    pub(super) fn poll_end(&self, cx: &Context<'_>) -> Poll<Result<&CloseFrame, Error>> {
        self.ready_or_wait(cx, self.end.get()).map(|(outcome, frame)| copy(outcome).map(|()| frame))
    }

    /// `Ok` once the connection has ended cleanly, with everything written.
    pub(super) fn poll_closed(&self, cx: &Context<'_>) -> Poll<Result<(), Error>> {
        std::task::ready!(self.poll_end(cx))?;
        self.poll_written(cx, self.sent())
    }

    /// Ends the connection from this side. Messages that have arrived can still be read.
    pub(super) fn fail(&self, error: Error, code: u16) {
        let _ = self.end.set((Err(error), CloseFrame::bare(CloseCode::ABNORMAL)));
        self.abandon(code);
        self.wake();
    }

    pub(super) fn wake(&self) {
        self.wakers.take().into_iter().for_each(Waker::wake);
    }

    fn on_open(&self, _: JsValue) {
        let _ = self.subprotocol.set(self.ws.protocol());
    }

    fn on_message(&self, event: JsValue) {
        let limit = self.config.max_message_size;
        let Some(message) = copy_message(&event.unchecked_into::<MessageEvent>().data(), limit) else {
            return self.fail(Error::MessageTooBig { limit }, MESSAGE_TOO_BIG);
        };
        let (mut inbox, limit) = (self.inbox.borrow_mut(), limit.max(MIN_READ_QUEUE));
        if inbox.bytes >= limit {
            drop(inbox);
            self.fail(Error::ReadQueueFull { limit }, TRY_AGAIN_LATER);
        } else if !inbox.is_discarded {
            inbox.bytes += size(&message);
            inbox.messages.push_back(message);
        }
    }

    fn on_close(&self, event: JsValue) {
        let event: CloseEvent = event.unchecked_into();
        let frame = CloseFrame::explaining(event.code().into(), &event.reason());
        let outcome = if frame.code() == CloseCode::ABNORMAL { Err(Error::ConnectionLost) } else { Ok(()) };
        let _ = self.end.set((outcome, frame));
    }

    fn outcome(&self) -> Option<Result<(), Error>> {
        self.end.get().map(|(outcome, _)| copy(outcome))
    }

    fn check_open(&self) -> Result<(), Error> {
        match self.outcome() {
            None if self.ws.ready_state() == web_sys::WebSocket::OPEN => Ok(()),
            Some(Err(error)) => Err(error),
            _ => Err(Error::Closed),
        }
    }

    fn ready_or_wait<T>(&self, cx: &Context<'_>, found: Option<T>) -> Poll<T> {
        let mut wakers = self.wakers.borrow_mut();
        if found.is_none() && !wakers.iter().any(|waker| waker.will_wake(cx.waker())) {
            wakers.push(cx.waker().clone());
        }
        found.map_or(Poll::Pending, Poll::Ready)
    }

    /// Closes the socket, or stops it from opening, and hears no more of it.
    fn abandon(&self, code: u16) {
        self.ws.set_onopen(None);
        self.ws.set_onmessage(None);
        self.ws.set_onclose(None);
        let _ = self.ws.close_with_code(code);
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.abandon(self.code_on_drop.get());
    }
}

fn listener(socket: &Weak<Socket>, handle: fn(&Socket, JsValue)) -> Listener {
    let socket = socket.clone();
    Closure::new(move |event| {
        if let Some(socket) = socket.upgrade() {
            handle(&socket, event);
            socket.wake();
        }
    })
}

/// Copies a message in, unless it is too large. WebAssembly memory never shrinks, so the size is checked first.
fn copy_message(data: &JsValue, limit: usize) -> Option<Message> {
    let message: Message = match data.dyn_ref::<JsString>() {
        // Text has at least as many bytes as UTF-16 units.
        Some(text) => (text.length() as usize <= limit).then(|| String::from(text).into())?,
        None => Some(Uint8Array::new(data)).filter(|bytes| bytes.length() as usize <= limit)?.to_vec().into(),
    };
    (message.len() <= limit).then_some(message)
}

/// The room that a message takes. Empty ones take some too.
fn size(message: &Message) -> usize {
    message.len() + size_of::<Message>()
}

fn copy(outcome: &Result<(), Error>) -> Result<(), Error> {
    outcome.as_ref().map_err(Error::duplicate).copied()
}
