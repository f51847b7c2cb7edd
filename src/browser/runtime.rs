//! Timers, tasks and random numbers, from globals that a page and a Worker both have.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::ops::RangeInclusive;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use wasm_bindgen::prelude::*;
pub(crate) use wasm_bindgen_futures::spawn_local as spawn;
use web_sys::MessageChannel;

use crate::error::Misuse;
use crate::{CloseCode, CloseFrame};

pub(crate) type BoxedFuture<T> = Pin<Box<dyn Future<Output = T>>>;
pub(crate) type BoxedFn<A, R> = Box<dyn FnMut(A) -> R>;

/// The code with which a client gives up on a connection. A browser does not let us send 1001.
pub(crate) const GOING_AWAY: u16 = 4001;

/// `setTimeout` fires at once if it is given a longer delay.
const LONGEST_TIMER: Duration = Duration::from_millis(i32::MAX as u64);

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(js_name = setTimeout)]
    fn set_timeout(callback: &Closure<dyn FnMut()>, milliseconds: f64) -> JsValue;
    #[wasm_bindgen(js_name = clearTimeout)]
    fn clear_timeout(id: &JsValue);
    #[wasm_bindgen(js_namespace = performance, js_name = now)]
    fn milliseconds_now() -> f64;
}

/// Implemented for every type, and used where the native client asks for `Send`.
pub trait MaybeSend {}

impl<T> MaybeSend for T {}

/// The standard library's `Instant::now` traps in a browser.
#[derive(Clone, Copy)]
pub(crate) struct Instant(f64);

/// Dropping it cancels its timer.
pub(crate) struct Sleep {
    /// The time still to wait after the present timer, for a sleep longer than [`LONGEST_TIMER`].
    remaining: Duration,
    timer: JsValue,
    signal: Rc<Signal>,
    callback: Closure<dyn FnMut()>,
}

#[derive(Default)]
struct Signal {
    is_raised: Cell<bool>,
    waker: Cell<Option<Waker>>,
}

impl Instant {
    pub(crate) fn now() -> Self {
        Self(milliseconds_now())
    }

    pub(crate) fn elapsed(self) -> Duration {
        Duration::try_from_secs_f64((milliseconds_now() - self.0) / 1000.0).unwrap_or_default()
    }
}

pub(crate) fn sleep(duration: Duration) -> Sleep {
    let signal = Rc::<Signal>::default();
    let raised = Rc::clone(&signal);
    let callback = Closure::new(move || raised.raise());
    let mut sleep = Sleep { remaining: duration, timer: JsValue::UNDEFINED, signal, callback };
    sleep.set_timer();
    sleep
}

impl Sleep {
    fn set_timer(&mut self) {
        let step = self.remaining.min(LONGEST_TIMER);
        self.remaining -= step;
        self.signal.is_raised.set(false);
        self.timer = set_timeout(&self.callback, (step.as_secs_f64() * 1000.0).ceil().min(i32::MAX.into()));
    }
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        if self.signal.is_raised.get() && !self.remaining.is_zero() {
            self.set_timer();
        }
        self.signal.poll(cx)
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        clear_timeout(&self.timer);
    }
}

impl Signal {
    fn raise(&self) {
        self.is_raised.set(true);
        self.waker.take().into_iter().for_each(Waker::wake);
    }

    fn poll(&self, cx: &Context<'_>) -> Poll<()> {
        if self.is_raised.get() {
            return Poll::Ready(());
        }
        self.waker.set(Some(cx.waker().clone()));
        Poll::Pending
    }
}

/// Lets the browser run its other tasks. Unlike a timer, this takes no 4 ms, and is not slowed in a hidden tab.
pub(super) async fn yield_now() {
    thread_local! {
        static WAITING: RefCell<Vec<Rc<Signal>>> = RefCell::default();
        static CHANNEL: Option<(MessageChannel, Closure<dyn FnMut()>)> = MessageChannel::new().ok().map(|channel| {
            let callback = Closure::new(|| WAITING.take().iter().for_each(|signal| signal.raise()));
            channel.port1().set_onmessage(Some(callback.as_ref().unchecked_ref()));
            (channel, callback)
        });
    }
    if CHANNEL.with(|channel| channel.as_ref()?.0.port2().post_message(&JsValue::NULL).ok()).is_none() {
        return sleep(Duration::ZERO).await;
    }
    let signal = Rc::<Signal>::default();
    WAITING.with_borrow_mut(|waiting| waiting.push(Rc::clone(&signal)));
    poll_fn(|cx| signal.poll(cx)).await;
}

pub(crate) fn random_duration(range: RangeInclusive<Duration>) -> Duration {
    let (least, most) = range.into_inner();
    let extra = Duration::try_from_secs_f64((most - least).as_secs_f64() * js_sys::Math::random());
    least.saturating_add(extra.unwrap_or_default()).min(most)
}

/// A Close that this back end can send. The browser would throw for any other.
pub(crate) fn close_frame(code: CloseCode, reason: &str) -> Result<CloseFrame, Misuse> {
    match code.into() {
        1000_u16 | 3000..=4999 => CloseFrame::checked(code, reason),
        _ => Err(Misuse::CloseCode(code)),
    }
}

/// Does nothing. The feed shares this interface with the native build, where a broadcast hub can pause a reader.
#[derive(Default)]
pub(crate) struct Backpressure(());

impl Backpressure {
    pub(crate) fn message_delivered(&mut self) {}

    pub(crate) fn poll(&mut self, _: &mut Context<'_>) -> Poll<()> {
        Poll::Ready(())
    }
}
