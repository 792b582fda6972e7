//! How an import or an export tells its caller of progress, warnings and failed files.

use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::format::Kind;
use crate::text::escape;

/// Receives news of an import or an export while it runs. Two threads call it.
pub trait Observer: Sync {
    /// The file at `path` was not handled in full. The work goes on with the other files.
    fn fail(&self, path: &[u8], cause: &dyn Display);

    /// Something happened that the user should know, though no file failed.
    fn warn(&self, text: &dyn Display);

    /// The file at `path`, or what is in it, is left out because the caller asked for that.
    fn leave_out(&self, _path: &[u8], _why: &dyn Display) {}

    /// Work on the file at `path` begins.
    fn visit(&self, _path: &[u8], _kind: Kind) {}

    /// Another `bytes` of file contents have been read.
    fn advance(&self, _bytes: u64) {}
}

/// An empty `path` is the top directory, and is reported as `.`.
fn or_top(path: &[u8]) -> &[u8] {
    if path.is_empty() { b"." } else { path }
}

/// Passes news on to an [`Observer`], and counts the failures.
pub(super) struct Report<'a> {
    observer: &'a dyn Observer,
    failures: AtomicU64,
}

impl<'a> Report<'a> {
    pub fn new(observer: &'a dyn Observer) -> Report<'a> {
        Report { observer, failures: AtomicU64::new(0) }
    }

    pub fn fail(&self, path: &[u8], cause: impl Display) {
        self.failures.fetch_add(1, Relaxed);
        self.observer.fail(or_top(path), &cause);
    }

    pub fn failures(&self) -> u64 {
        self.failures.load(Relaxed)
    }

    pub fn warn(&self, text: impl Display) {
        self.observer.warn(&text);
    }

    pub fn warn_about(&self, path: &[u8], text: impl Display) {
        self.warn(format_args!("{}: {text}", escape(or_top(path))));
    }

    pub fn leave_out(&self, path: &[u8], why: impl Display) {
        self.observer.leave_out(or_top(path), &why);
    }

    pub fn visit(&self, path: &[u8], kind: Kind) {
        self.observer.visit(path, kind);
    }

    pub fn advance(&self, bytes: u64) {
        self.observer.advance(bytes);
    }
}
