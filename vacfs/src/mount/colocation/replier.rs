//! A thread of the policy `SCHED_IDLE` that sends the reader's replies.
//!
//! It can never leave that policy, and any other thread can starve it. So it does nothing but send, and
//! takes no lock of the volume.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread::{self, Thread};

use nix::unistd::{Pid, gettid};
use parking_lot::Mutex;
use ventistore::sched::Policy;

#[derive(Default)]
struct Mailbox {
    waiting: Mutex<Option<Box<dyn FnOnce() + Send>>>,
    closed: AtomicBool,
}

impl Mailbox {
    fn send_waiting(&self) {
        let reply = self.waiting.lock().take();
        if let Some(send) = reply {
            send();
        }
    }
}

/// The thread ends when this is dropped.
pub(super) struct Replier {
    pub id: Pid,
    thread: Thread,
    mailbox: Arc<Mailbox>,
}

impl Replier {
    pub fn start() -> Option<Replier> {
        let mailbox = Arc::new(Mailbox::default());
        let (started, id) = mpsc::channel();
        let own = mailbox.clone();
        let run = move || {
            let _ = started.send(gettid());
            while !own.closed.load(SeqCst) {
                thread::park();
                // From Linux 6.12 on, a reader that has gone to sleep may count as running until the
                // scheduler next picks a thread.
                thread::yield_now();
                own.send_waiting();
            }
        };
        let thread =
            thread::Builder::new().name("replier".into()).spawn(run).ok()?.thread().clone();
        let replier = Replier { id: id.recv().ok()?, thread, mailbox };
        Policy::Idle.apply(replier.id).ok().map(|()| replier)
    }

    /// Has the thread send `reply` if `wanted` is set and the thread is free. Otherwise it is sent at once.
    pub fn send_if(&self, wanted: &AtomicBool, reply: impl FnOnce() + Send + 'static) {
        // The thread may be starved while it has the lock.
        let free = self.mailbox.waiting.try_lock().filter(|waiting| waiting.is_none());
        let Some(mut waiting) = free.filter(|_| wanted.load(SeqCst)) else { return reply() };
        *waiting = Some(Box::new(reply));
        drop(waiting);
        self.thread.unpark();
    }

    /// Sends the reply that the thread has not come to, if there is one.
    pub fn flush(&self) {
        self.mailbox.send_waiting();
    }
}

impl Drop for Replier {
    fn drop(&mut self) {
        self.mailbox.closed.store(true, SeqCst);
        self.thread.unpark();
    }
}
