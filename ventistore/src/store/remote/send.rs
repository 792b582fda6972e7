//! Sends pieces and arenas, and verifies that the remote has them.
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

use xxhash_rust::xxh3::Xxh3Default;

use super::bucket::{Upload, wait};
use super::fetch::OnDamage;
use super::layout::{Layout, Manifest, Object};
use super::pace::Pace;
use super::{READ_BACK_CHUNK, Remote, arena_object, receipts, repair, tail_object};
use crate::store::arena::{self, Position, Scan};
use crate::store::reader::ArenaSource;
use crate::store::{Store, frame};
use crate::{Error, Result};

/// An arena that was verified within this time is not read again before its local copy is evicted.
const VERIFIED_FOR: Duration = Duration::from_secs(3600);
/// How often the pieces in a bucket are listed, to see whether any has vanished.
const LIST_EVERY: Duration = Duration::from_secs(3600);
/// An arena up to this length is never split.
const ALWAYS_WHOLE: u64 = 4 << 20;
/// The log is read and encrypted in ranges of this size.
const BUFFER: u64 = 1 << 20;

/// What the remote has under a name that was to be created.
struct Stored {
    len: u64,
    existed: bool,
}

/// The uploading thread's own state.
pub(super) struct Sender<'a> {
    store: &'a Store,
    remote: Arc<Remote>,
    pace: Pace,
    /// The arenas that have been verified lately, and when.
    verified: VecDeque<(u32, Instant)>,
    /// When the open arena's pieces were last seen to be complete.
    listed: Option<Instant>,
    /// How many bytes the remote has been given in all.
    pub sent: u64,
}

impl<'a> Sender<'a> {
    pub fn new(store: &'a Store, remote: Arc<Remote>) -> Sender<'a> {
        Sender {
            store,
            remote,
            pace: Pace::default(),
            verified: VecDeque::new(),
            listed: None,
            sent: 0,
        }
    }

    /// Forgets what is known of the link and the pieces, after a failure.
    pub fn start_afresh(&mut self) {
        self.pace = Pace::default();
        self.listed = None;
        self.remote.reconnect();
    }

    fn request<T: Send + 'static, F>(&self, work: impl FnOnce(Arc<Remote>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        wait(work(self.remote.clone()))
    }

    pub fn confirm(&self) -> Result<()> {
        self.request(async |remote| remote.confirm().await.map(drop))
    }

    /// The remote is marked before it gets anything that an earlier release would misread.
    pub fn upgrade(&self) -> Result<()> {
        if self.remote.format.load(Relaxed) < frame::NEWEST {
            self.request(async |remote| remote.upgrade().await)?;
        }
        Ok(())
    }

    fn len(&self, name: &str) -> Result<Option<u64>> {
        let name = name.to_string();
        self.request(|remote| async move { remote.len(&name).await })
    }

    fn layout(&self, number: u32) -> Result<Option<Arc<Layout>>> {
        self.request(|remote| async move { remote.fresh_layout(number).await })
    }

    pub fn is_directory(&self) -> bool {
        self.remote.url.starts_with("file:")
    }

    /// Makes sure that the remote has an arena undamaged, sending it again if need be. Returns
    /// whether the local copy may be evicted.
    pub fn verify_before_eviction(&mut self, number: u32) -> Result<bool> {
        match self.verify_or_resend(number) {
            Err(error @ Error::ColdStorage(_)) => {
                tracing::warn!(
                    "arena {} cannot be verified, and stays here: {error}",
                    arena::name(number)
                );
                Ok(false)
            }
            outcome => outcome,
        }
    }

    fn verify_or_resend(&mut self, number: u32) -> Result<bool> {
        let store = self.store;
        let name = arena_object(number);
        let id = store.settings.id;
        let local = &store.reader.local;
        if let Some(layout) = self.layout(number)? {
            let same_len = Some(layout.len) == local.size(number)?;
            if layout.len == arena::stub(id, number).len() as u64
                && !same_len
                && !store.journal()?.ledger.retired.contains(&number)
            {
                // Another server has collected there. This store has the last copy of the arena.
                return Err(self.conflict(&name));
            }
            let is_recent =
                |&(arena, when): &(u32, Instant)| arena == number && when.elapsed() < VERIFIED_FOR;
            let trusted = match layout.fingerprint {
                Some(_) => receipts::matches(&*store.dirs.top, &layout),
                None => self.verified.iter().any(is_recent) && layout.first_hole().is_none(),
            };
            if trusted && same_len || repair::is_whole(&self.remote, id, number)? {
                return Ok(true);
            }
            if !repair::is_whole(local, id, number)? {
                // Each may have records that the other has lost.
                tracing::error!("both copies of {name} are damaged, and stay; run `venti check`");
                return Ok(false);
            }
            tracing::error!("{}/{name} is damaged; sending it again", self.remote.url);
            self.request(|remote| async move {
                remote.delete_pieces(number).await?;
                remote.bucket()?.delete(&name).await
            })?;
        }
        self.send_arena(Position::start_of(number)).map(|_| true)
    }

    /// Sends again any piece before `end` that has vanished from the remote. Later pieces are
    /// useless without it.
    fn resend_missing_pieces(&mut self, end: Position) -> Result<()> {
        let mut there =
            self.request(|remote| async move { remote.tail_layout(end.arena).await })?;
        there.objects.retain(|piece| piece.range.start < end.offset.into());
        there.len = end.offset.into();
        for hole in there.holes() {
            let mut from = Position::start_of(end.arena).plus(hole.start as usize);
            if self.len(&arena_object(end.arena))?.is_some() {
                break;
            }
            tracing::error!("{}/{} has gone; sending it again", self.remote.url, tail_object(from));
            while u64::from(from.offset) < hole.end {
                match self.put_piece(from, hole.end as u32)? {
                    0 => return Err(self.conflict(&tail_object(from))),
                    len => from = from.plus(len as usize),
                }
            }
        }
        self.listed = Some(Instant::now());
        Ok(())
    }

    /// Sends some of the open arena between `from` and `end`. Returns how far the copy then reaches.
    pub fn send_piece(&mut self, from: Position, end: u32) -> Result<Position> {
        if from.offset == 0 {
            self.listed = Some(Instant::now());
        } else if self.is_directory() || self.listed.is_none_or(|when| when.elapsed() >= LIST_EVERY)
        {
            self.resend_missing_pieces(from)?;
        }
        let len = self.put_piece(from, end)?;
        if self.len(&arena_object(from.arena))?.is_some() {
            return Err(self.conflict(&arena_object(from.arena)));
        }
        if len == 0 {
            // The remote has an empty piece here. The server that this store was restored from had
            // sealed the arena, and was lost before it uploaded it. No more pieces can follow, so
            // seal the arena here too.
            self.store.log.seal(from.arena)?;
        }
        Ok(from.plus(len as usize))
    }

    /// Creates the piece at `from`, with as many records before `end` as suit the link. Returns the
    /// length of the piece that is there afterwards.
    fn put_piece(&mut self, from: Position, end: u32) -> Result<u64> {
        let mut len = u64::from(end - from.offset);
        if !self.is_directory() && len > self.pace.piece_len() {
            len = self.pace.piece_len();
            let bytes = self.local(from, len)?;
            if let Some((offset, record)) =
                Scan::of(&bytes, self.store.settings.id, from)?.records.last()
            {
                len = u64::from(offset - from.offset) + record.len as u64;
            }
        }
        Ok(self.put(&tail_object(from), from, len)?.len)
    }

    /// Sends the sealed arena that `from` lies in. The remote has its pieces up to `from`. Returns
    /// the start of the next arena.
    pub fn send_arena(&mut self, mut from: Position) -> Result<Position> {
        let store = self.store;
        let number = from.arena;
        let next = Position::start_of(number + 1);
        let present = match self.layout(number) {
            // It has a manifest, which is written last.
            Err(Error::ColdStorage(_)) => return Ok(next),
            outcome => outcome?,
        };
        if store.journal()?.ledger.retired.contains(&number) {
            if present.is_some() {
                // Either copy may be a stub already.
                return Ok(next);
            }
            let stub_len = arena::stub(store.settings.id, number).len() as u64;
            if store.reader.local.size(number)? == Some(stub_len) {
                // It was erased while the store did not have this remote. Its pieces have what was forgotten.
                self.request(|remote| async move { remote.delete_pieces(number).await })?;
                from = Position::start_of(number);
            }
        }
        let sound = present.is_some()
            || from.offset == 0
            || repair::from_pieces(store, self.remote.clone(), from)?;
        let Some(len) = store.reader.local.size(number)? else {
            if present.is_none() {
                tracing::error!("arena {} is neither here nor in the remote", arena::name(number));
            }
            return Ok(next);
        };
        let layout = match present {
            None => self.create_arena(from, len)?,
            Some(layout) if layout.len == len && receipts::matches(&*store.dirs.top, &layout) => {
                layout
            }
            Some(layout) => match self.compare_arena(&layout, len) {
                // Only its length can be compared. Without a receipt, the local copy is not evicted.
                Err(Error::ColdStorage(_)) => return Ok(next),
                outcome => outcome.map(|()| layout)?,
            },
        };
        receipts::save(&*store.dirs.top, &layout);
        while self.verified.pop_front_if(|(_, when)| when.elapsed() >= VERIFIED_FOR).is_some() {}
        self.verified.push_back((number, Instant::now()));
        if !sound {
            tracing::error!(
                "arena {} is damaged; its pieces stay in the remote",
                arena::name(number)
            );
        } else if layout.manifest.is_none()
            && let Err(error) =
                self.request(|remote| async move { remote.delete_pieces(number).await })
        {
            tracing::warn!("some pieces that are no longer needed stay in the remote: {error}");
        }
        Ok(next)
    }

    /// Ends the pieces of an arena of `len` bytes, and creates its object. Returns what the remote
    /// has then, which is verified.
    fn create_arena(&mut self, mut from: Position, len: u64) -> Result<Arc<Layout>> {
        let number = from.arena;
        let name = arena_object(number);
        let interrupted = loop {
            match self.put(&tail_object(from), from, 0)? {
                Stored { len: 0, existed } => break existed,
                piece => from = from.plus(piece.len as usize),
            }
        };
        // An arena is tried in one request only once. The empty piece shows an earlier try.
        let may_split = len > ALWAYS_WHOLE.max(from.offset.into()) && !self.is_directory();
        let is_whole = |pace: &Pace| !may_split || !interrupted && pace.allows_whole(len);
        let manifest =
            if is_whole(&self.pace) { None } else { self.send_parts(from, len, is_whole)? };
        let upload = match manifest {
            None => self.upload(&name, Position::start_of(number), len)?,
            Some(manifest) => {
                self.resend_missing_pieces(from)?;
                self.upgrade()?;
                let bytes =
                    self.remote.seal(&name, manifest.encode(self.store.settings.id, number))?;
                let object = name.clone();
                self.request(|remote| async move {
                    remote.bucket()?.upload(&object, vec![bytes]).await
                })?
            }
        };
        let layout = self.layout(number)?.ok_or_else(|| self.not_arrived(&name))?;
        let is_as_sent =
            layout.len == len && layout.manifest == manifest && layout.first_hole().is_none();
        if !is_as_sent || manifest.is_none() && upload != Upload::Confirmed {
            self.compare_arena(&layout, len)?;
        }
        Ok(layout)
    }

    /// Sends the parts that the remote lacks of an arena, from `from` on. It stops, and returns
    /// `None`, as soon as they show that the link is fast enough for `is_whole`.
    fn send_parts(
        &mut self,
        from: Position,
        len: u64,
        is_whole: impl Fn(&Pace) -> bool,
    ) -> Result<Option<Manifest>> {
        let start = Position::start_of(from.arena);
        let mut hash = Xxh3Default::new();
        for at in (0..len).step_by(BUFFER as usize) {
            hash.update(&self.local(start.plus(at as usize), BUFFER)?);
        }
        let manifest = Manifest { len: len as u32, parts_from: from.offset, tag: hash.digest() };
        let there =
            self.request(|remote| async move { remote.split_layout(start.arena, manifest).await })?;
        let mut at = u64::from(from.offset);
        // The last part is looked at again, because it may not have been verified.
        for part in there.objects.iter().rev().skip(1).rev() {
            if part.range.start == at {
                at = part.range.end;
            }
        }
        while at < len {
            let next_part =
                there.objects.iter().map(|part| part.range.start).find(|&start| start > at);
            let wanted = self.pace.piece_len().min(next_part.unwrap_or(len).min(len) - at);
            let position = start.plus(at as usize);
            let name = manifest.part_object(position);
            match self.put(&name, position, wanted)?.len {
                0 => return Err(self.conflict(&name)),
                sent => at += sent,
            }
            if is_whole(&self.pace) {
                return Ok(None);
            }
        }
        Ok(Some(manifest))
    }

    /// Stores `len` bytes of the log as `name`, unless that exists. Either way it makes sure that the
    /// object is what the log has at `from`: by the server's checksum, or else by reading it back.
    fn put(&mut self, name: &str, from: Position, len: u64) -> Result<Stored> {
        let mut found = self.len(name)?;
        let existed = found.is_some();
        if !existed {
            if self.upload(name, from, len)? == Upload::Confirmed {
                return Ok(Stored { len, existed });
            }
            found = self.len(name)?;
        }
        let len = found.ok_or_else(|| self.not_arrived(name))?;
        let start = u64::from(from.offset);
        self.compare(from.arena, &Object { name: name.into(), range: start..start + len })?;
        Ok(Stored { len, existed })
    }

    fn upload(&mut self, name: &str, from: Position, len: u64) -> Result<Upload> {
        let key = self.remote.cipher.as_ref().map(|cipher| cipher.object(name, len)).transpose()?;
        let part = |at: u64| {
            let clear = self.local(from.plus(at as usize), BUFFER.min(len - at))?;
            if clear.len() as u64 != BUFFER.min(len - at) {
                return Err(Error::Damaged(format!("{from} is cut short")));
            }
            key.as_ref().map(|key| key.seal(at, &clear)).unwrap_or(Ok(clear))
        };
        let parts = (0..len.max(1)).step_by(BUFFER as usize).map(part).collect::<Result<_>>()?;
        let object = name.to_string();
        let started = Instant::now();
        let upload =
            self.request(|remote| async move { remote.bucket()?.upload(&object, parts).await })?;
        if upload != Upload::Refused {
            self.pace.note_upload(len, started.elapsed());
            self.sent += len;
        }
        Ok(upload)
    }

    fn compare_arena(&self, layout: &Layout, len: u64) -> Result<()> {
        if layout.len != len || layout.first_hole().is_some() {
            return Err(self.conflict(&arena_object(layout.arena)));
        }
        layout.objects.iter().try_for_each(|object| self.compare(layout.arena, object))
    }

    /// Reads an object back, and fails unless the local arena has the same bytes.
    fn compare(&self, number: u32, object: &Object) -> Result<()> {
        for at in object.range.clone().step_by(READ_BACK_CHUNK as usize) {
            let end = object.range.end.min(at + READ_BACK_CHUNK);
            let wanted = object.clone();
            let theirs = self.request(|remote| async move {
                remote.fetch(&wanted, at..end, OnDamage::Fail).await
            })?;
            if theirs.bytes != self.local(Position::start_of(number).plus(at as usize), end - at)? {
                return Err(self.conflict(&object.name));
            }
        }
        Ok(())
    }

    fn local(&self, from: Position, len: u64) -> Result<Vec<u8>> {
        Ok(self.store.reader.local.read(from, len as usize)?.unwrap_or_default())
    }

    fn not_arrived(&self, name: &str) -> Error {
        Error::Unreachable(format!("remote {}: {name} did not arrive", self.remote.url))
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
