//! Uploads the log to the remote copy. Each round of uploads sends all that was synced when it
//! began.
//!
//! Three rules keep two servers on one prefix from undoing each other's work.
//!
//! First, a piece of the open arena is named by its offset and is never overwritten. So only the
//! first server to continue the log succeeds.
//!
//! Second, before a server uploads a sealed arena, it creates an empty piece after the last real
//! one. No piece can follow that, so the arena contains all the pieces that it replaces.
//!
//! Third, a server counts a piece as uploaded only if the sealed arena is still absent after the
//! piece was created.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::bucket::wait;
use super::{READ_BACK_CHUNK, Remote, WINDOW, arena_object, repair, tail_object, trouble};
use crate::store::arena::{self, Position};
use crate::store::dir::StoreDir;
use crate::store::reader::ArenaSource;
use crate::store::{Store, frame, now};
use crate::{Error, Result};

/// Callers that wait for an upload get an error after this many failed rounds.
const TRIES: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// An arena that was read back from the remote within this time is not read again before its local
/// copy is evicted.
const READ_BACK_VALID: Duration = Duration::from_secs(3600);

#[derive(Default)]
struct State {
    /// When the next round starts.
    due: Option<Instant>,
    /// Failed rounds in a row, since somebody last asked for one.
    failures: u32,
    trouble: Option<Error>,
    stopped: bool,
    /// The arenas that have been read back lately, and when.
    read_back: VecDeque<(u32, Instant)>,
}

pub(crate) struct Uploader {
    pub remote: Arc<Remote>,
    state: Mutex<State>,
    changed: Condvar,
    /// Held while an arena is evicted, sent or erased.
    working: Mutex<()>,
}

impl Uploader {
    pub fn new(remote: Arc<Remote>, top: &(dyn StoreDir + 'static)) -> Uploader {
        let trouble = trouble::load(top);
        let state = Mutex::new(State { due: Some(Instant::now()), trouble, ..State::default() });
        Uploader { remote, state, changed: Condvar::new(), working: Mutex::default() }
    }

    /// Keeps the uploader from the arenas until the guard is dropped.
    pub fn pause(&self) -> MutexGuard<'_, ()> {
        self.working.lock()
    }

    /// Asks for a round to start within `delay`, unless rounds are failing.
    pub fn schedule(&self, delay: Duration) {
        let mut state = self.state.lock();
        let due = Instant::now() + delay;
        if state.due.is_none_or(|planned| planned > due && state.trouble.is_none()) {
            state.due = Some(due);
            self.changed.notify_all();
        }
    }

    /// Why the last round failed, also if an earlier server ran it.
    pub fn trouble(&self) -> Option<Error> {
        self.state.lock().trouble.clone()
    }

    pub fn has_given_up(&self) -> bool {
        self.state.lock().failures >= TRIES
    }

    /// Starts a round now, and waits until `done`, or until several rounds have failed.
    pub fn wait_until(&self, done: impl Fn() -> bool) -> Result<()> {
        let mut state = self.state.lock();
        if !done() {
            state.due = Some(Instant::now());
            state.failures = 0;
            self.changed.notify_all();
        }
        while !done() {
            match &state.trouble {
                Some(trouble) if state.failures >= TRIES => return Err(trouble.clone()),
                _ if state.stopped => return Err(Error::Refused("the server is stopping".into())),
                _ => self.changed.wait(&mut state),
            }
        }
        Ok(())
    }

    /// Makes the callers of [`Uploader::wait_until`] check their conditions again.
    pub fn wake(&self) {
        drop(self.state.lock());
        self.changed.notify_all();
    }

    pub fn stop(&self) {
        self.state.lock().stopped = true;
        self.changed.notify_all();
        self.remote.link.cancel();
    }

    /// Runs rounds as they become due, until [`Uploader::stop`]. The uploading thread runs this.
    pub fn run(&self, store: &Store) {
        let mut logged = false;
        let mut state = self.state.lock();
        while !state.stopped {
            match state.due {
                None => self.changed.wait(&mut state),
                Some(due) if due > Instant::now() => _ = self.changed.wait_until(&mut state, due),
                Some(_) => {
                    state.due = None;
                    let outcome = MutexGuard::unlocked(&mut state, || self.round(store));
                    if state.stopped && outcome.is_err() {
                        // The round was cancelled, which says nothing about the remote.
                        return;
                    }
                    match (&outcome, &state.trouble) {
                        (Err(error), known) if known.is_none() || !logged => {
                            tracing::error!("{error}")
                        }
                        (Ok(()), Some(_)) => tracing::info!("the remote copy has caught up"),
                        _ => {}
                    }
                    logged = true;
                    let failure = outcome.err();
                    MutexGuard::unlocked(&mut state, || {
                        if failure.is_some() {
                            self.remote.reconnect();
                        }
                        if let Err(error) = trouble::save(&*store.dirs.top, failure.as_ref()) {
                            tracing::warn!("{error}");
                        }
                    });
                    state.trouble = failure;
                    state.failures = if state.trouble.is_some() { state.failures + 1 } else { 0 };
                    if let Some(more) = state.failures.checked_sub(1) {
                        let pause = (FIRST_PAUSE * (1 << more.min(10))).min(LONGEST_PAUSE);
                        state.due = Some(Instant::now() + pause);
                    }
                    self.changed.notify_all();
                }
            }
        }
    }

    fn round(&self, store: &Store) -> Result<()> {
        let started = now();
        let goal = store.watermarks().synced;
        if store.watermarks().uploaded < goal || store.evictor.is_over_limit(store) {
            self.request(async |remote| remote.confirm().await)?;
        }
        loop {
            let _working = self.working.lock();
            store.evictor.evict(store, store.watermarks().uploaded.arena, |number| {
                self.verify_before_eviction(store, number)
            })?;
            self.wake();
            let from = store.watermarks().uploaded;
            let synced = store.watermarks().synced;
            if from >= goal {
                break;
            }
            // The remote is marked before it gets anything that an earlier release would misread.
            if store.forgets() && self.remote.format.load(Relaxed) < frame::NEWEST {
                self.request(async |remote| remote.upgrade().await)?;
            }
            let reached = match from.arena < synced.arena {
                true => self.send_arena(store, from)?,
                false => self.send_piece(store, from, synced.offset)?,
            };
            debug_assert!(reached >= from, "the uploaded watermark would move back");
            store.watermark_file.update(|watermarks| watermarks.uploaded = reached);
        }
        store.watermark_file.update(|watermarks| {
            watermarks.waiting_since =
                if watermarks.uploaded >= watermarks.synced { 0 } else { started };
        });
        Ok(())
    }

    fn request<T: Send + 'static, F>(&self, work: impl FnOnce(Arc<Remote>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        wait(work(self.remote.clone()))
    }

    fn len(&self, name: &str) -> Result<Option<u64>> {
        let name = name.to_string();
        self.request(|remote| async move { remote.len(&name).await })
    }

    /// Makes sure that the remote has an arena undamaged, sending it again if need be. Returns
    /// whether the local copy may be evicted.
    fn verify_before_eviction(&self, store: &Store, number: u32) -> Result<bool> {
        let name = arena_object(number);
        let id = store.settings.id;
        let local = &store.reader.local;
        if let Some(len) = self.len(&name)? {
            if len == arena::stub(id, number).len() as u64
                && Some(len) != local.size(number)?
                && !store.journal()?.ledger.retired.contains(&number)
            {
                // Another server has collected there. This store has the last copy of the arena.
                return Err(self.conflict(&name));
            }
            let is_recent = |&(arena, when): &(u32, Instant)| {
                arena == number && when.elapsed() < READ_BACK_VALID
            };
            let trusted = self.state.lock().read_back.iter().any(is_recent);
            self.remote.forget(number);
            if trusted && Some(len) == local.size(number)?
                || repair::is_whole(&self.remote, id, number)?
            {
                return Ok(true);
            }
            if !repair::is_whole(local, id, number)? {
                // Each may have records that the other has lost.
                tracing::error!("both copies of {name} are damaged, and stay; run `venti check`");
                return Ok(false);
            }
            tracing::error!("{}/{name} is damaged; sending it again", self.remote.url);
            self.request(|remote| async move { remote.bucket()?.delete(&name).await })?;
            self.remote.forget(number);
        }
        self.send_arena(store, Position::start_of(number)).map(|_| true)
    }

    /// Sends again any piece before `end` that has vanished from the remote. Later pieces are
    /// useless without it.
    fn resend_missing_pieces(&self, store: &Store, end: Position) -> Result<()> {
        let there = self.request(|remote| async move { remote.piece_ranges(end.arena).await })?;
        let mut at = 0;
        let last = u64::from(end.offset);
        for piece in there.into_iter().filter(|piece| piece.start < last).chain(Some(last..last)) {
            if at < piece.start && self.len(&arena_object(end.arena))?.is_none() {
                let from = Position { offset: at as u32, ..end };
                tracing::error!(
                    "{}/{} has gone; sending it again",
                    self.remote.url,
                    tail_object(from)
                );
                self.put(store, &tail_object(from), from, piece.start - at)?;
            }
            at = at.max(piece.end);
        }
        Ok(())
    }

    /// Sends the open arena from `from` to `end`. Returns how far the copy then reaches.
    fn send_piece(&self, store: &Store, from: Position, end: u32) -> Result<Position> {
        if from.offset > 0 {
            self.resend_missing_pieces(store, from)?;
        }
        let name = tail_object(from);
        let len = self.put(store, &name, from, (end - from.offset).into())?;
        if self.len(&arena_object(from.arena))?.is_some() {
            return Err(self.conflict(&arena_object(from.arena)));
        }
        if len == 0 {
            // The remote has an empty piece here. The server that this store was restored from had
            // sealed the arena, and was lost before it uploaded it. No more pieces can follow, so
            // seal the arena here too.
            store.log.seal(from.arena)?;
        }
        Ok(from.plus(len as usize))
    }

    /// Sends the sealed arena that `from` lies in. The remote has its pieces up to `from`. Returns
    /// the start of the next arena.
    fn send_arena(&self, store: &Store, mut from: Position) -> Result<Position> {
        let number = from.arena;
        let name = arena_object(from.arena);
        let start = Position::start_of(number);
        let next = Position::start_of(number + 1);
        let present = self.len(&name)?.is_some();
        if present && store.journal()?.ledger.retired.contains(&number) {
            // Either copy may be a stub already.
            return Ok(next);
        }
        let sound =
            present || from == start || repair::from_pieces(store, self.remote.clone(), from)?;
        let Some(len) = store.reader.local.size(number)? else {
            if !present {
                tracing::error!("arena {} is neither here nor in the remote", arena::name(number));
            }
            return Ok(next);
        };
        if !present {
            while let piece @ 1.. = self.put(store, &tail_object(from), from, 0)? {
                from = from.plus(piece as usize);
            }
        }
        if self.put(store, &name, start, len)? != len {
            return Err(self.conflict(&name));
        }
        let mut state = self.state.lock();
        while state.read_back.pop_front_if(|(_, when)| when.elapsed() >= READ_BACK_VALID).is_some()
        {
        }
        state.read_back.push_back((number, Instant::now()));
        drop(state);
        if !sound {
            tracing::error!(
                "arena {} is damaged; its pieces stay in the remote",
                arena::name(number)
            );
            return Ok(next);
        }
        let cleared = self.request(|remote| async move { remote.delete_pieces(number).await });
        if let Err(error) = cleared {
            tracing::warn!("some pieces that are no longer needed stay in the remote: {error}");
        }
        Ok(next)
    }

    /// Stores `len` bytes of the log as `name`, unless that exists. Either way it then reads the
    /// object back, makes sure that it is what the log has at `from`, and returns its length.
    fn put(&self, store: &Store, name: &str, from: Position, len: u64) -> Result<u64> {
        let mut stored = self.len(name)?;
        if stored.is_none() {
            let key =
                self.remote.cipher.as_ref().map(|cipher| cipher.object(name, len)).transpose()?;
            let part = |at: u64| {
                let clear = local(store, from.plus(at as usize), WINDOW.min(len - at))?;
                if clear.len() as u64 != WINDOW.min(len - at) {
                    return Err(Error::Damaged(format!("{from} is cut short")));
                }
                key.as_ref().map(|key| key.seal(at, &clear)).unwrap_or(Ok(clear))
            };
            let parts =
                (0..len.max(1)).step_by(WINDOW as usize).map(part).collect::<Result<_>>()?;
            let object = name.to_string();
            self.request(|remote| async move { remote.bucket()?.create(&object, parts).await })?;
            stored = self.len(name)?;
        }
        let lost =
            || Error::Unreachable(format!("remote {}: {name} did not arrive", self.remote.url));
        let stored = stored.ok_or_else(lost)?;
        for at in (0..stored).step_by(READ_BACK_CHUNK as usize) {
            let object = name.to_string();
            let end = stored.min(at + READ_BACK_CHUNK);
            let theirs =
                self.request(|remote| async move { remote.fetch(&object, stored, at..end).await })?;
            if theirs != local(store, from.plus(at as usize), end - at)? {
                return Err(self.conflict(name));
            }
        }
        Ok(stored)
    }

    fn conflict(&self, name: &str) -> Error {
        Error::Refused(format!(
            "uploads have stopped: {}/{name} differs from this store, so another server writes \
             there, or one of the copies is damaged. Nothing was overwritten. Run `venti check`, \
             and give this store another remote",
            self.remote.url
        ))
    }
}

fn local(store: &Store, from: Position, len: u64) -> Result<Vec<u8>> {
    Ok(store.reader.local.read(from, len as usize)?.unwrap_or_default())
}
