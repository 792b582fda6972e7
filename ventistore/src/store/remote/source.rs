//! The remote as a source of records, and how long a reader waits for one.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Remote;
use super::bucket::{runtime, wait};
use super::fetch::{Clear, OnDamage, is_proven};
use super::layout::Layout;
use super::windows::Demand;
use crate::error::STILL_FETCHING;
use crate::store::arena::Position;
use crate::store::frame;
use crate::store::reader::{ArenaSource, Freshness};
use crate::store::record::{self, Record};
use crate::{Error, Result};

/// A client's read is answered after this long, which is before it would give up on the server. The
/// download goes on.
const READ_LIMIT: Duration = Duration::from_secs(9);
/// After a read has failed slowly, others fail at once for this long. A client may have hundreds
/// waiting, and each would otherwise take its turn.
const SLOW_FAILURE: Duration = Duration::from_secs(1);
const FAIL_FOR: Duration = Duration::from_secs(2);

/// A recent failure, which further reads would only repeat.
pub(super) struct Outage {
    since: Instant,
    /// The arena that it concerns, if not all.
    arena: Option<u32>,
    error: Error,
}

fn range(from: Position, len: usize) -> Range<u64> {
    u64::from(from.offset)..u64::from(from.offset) + len as u64
}

impl Remote {
    /// Ends every wait for a record, now and later. Uploads go on.
    pub fn stop_reading(&self) {
        self.reads_stopped.send_replace(true);
    }

    async fn span(
        self: &Arc<Remote>,
        layout: &Arc<Layout>,
        range: Range<u64>,
        demand: Option<Demand>,
    ) -> Result<Clear> {
        match demand {
            Some(demand) => self.cached(layout, range, demand).await,
            None => self.gather(layout, range, OnDamage::Salvage).await,
        }
    }

    /// The stored record at `at`. Without a `demand`, it is read past the cache.
    async fn fetch_record(
        self: &Arc<Remote>,
        at: Position,
        mut demand: Option<Demand>,
    ) -> Result<Option<Vec<u8>>> {
        let layout = match self.layout(at.arena).await? {
            Some(layout) => layout,
            None => {
                demand = None;
                let pieces = self.tail_layout(at.arena).await?;
                if pieces.within(&range(at, 1)).is_empty() {
                    return Ok(None);
                }
                Arc::new(pieces)
            }
        };
        let head = self.span(&layout, range(at, frame::HEAD), demand).await?;
        let len = frame::length(&head.bytes, record::MAGIC)
            .unwrap_or(0)
            .clamp(frame::HEAD, record::MAX_LEN);
        let clear = self.span(&layout, range(at, len), demand).await?;
        if let Some(doubtful) = clear.doubtful.first() {
            let record = Record::parse(&clear.bytes, self.id.seed_at(at)).ok().flatten();
            if !record.is_some_and(|record| is_proven(&record, |_| true)) {
                let object = layout.within(doubtful).first();
                return Err(self.damaged(object.map_or("", |object| &object.name)));
            }
        }
        Ok(Some(clear.bytes))
    }

    async fn await_record(
        self: Arc<Remote>,
        at: Position,
        freshness: Freshness,
    ) -> Result<Option<Vec<u8>>> {
        let failed = |why: &str| Err(Error::Unreachable(format!("remote {}: {why}", self.url)));
        let demand = (freshness != Freshness::Alone).then_some(Demand::Reader);
        let mut fetch = std::pin::pin!(self.fetch_record(at, demand));
        let mut stopped = self.reads_stopped.subscribe();
        loop {
            tokio::select! {
                biased;
                _ = stopped.wait_for(|&stopped| stopped) => return failed("the server is stopping"),
                outcome = &mut fetch => return outcome,
                () = tokio::time::sleep(READ_LIMIT), if demand.is_some() => {
                    if self.link.is_silent_for(READ_LIMIT) {
                        return failed("no answer in time");
                    } else if freshness == Freshness::Prompt {
                        return failed(STILL_FETCHING);
                    }
                }
            }
        }
    }
}

impl ArenaSource for Arc<Remote> {
    fn size(&self, arena: u32) -> Result<Option<u64>> {
        let this = self.clone();
        wait(async move { Ok(this.layout(arena).await?.map(|layout| layout.len)) })
    }

    fn read(&self, from: Position, len: usize) -> Result<Option<Vec<u8>>> {
        let this = self.clone();
        wait(async move {
            let Some(layout) = this.layout(from.arena).await? else { return Ok(None) };
            Ok(Some(this.gather(&layout, range(from, len), OnDamage::Fail).await?.bytes))
        })
    }

    fn salvage(&self, from: Position, len: usize) -> Result<Option<Vec<u8>>> {
        let this = self.clone();
        wait(async move {
            let Some(layout) = this.layout(from.arena).await? else { return Ok(None) };
            Ok(Some(Remote::salvage(&this, &layout, range(from, len)).await?.bytes))
        })
    }

    fn record(&self, at: Position, freshness: Freshness) -> Result<Option<Vec<u8>>> {
        if let Some(Outage { since, arena, error }) = &*self.outage.lock()
            && since.elapsed() < FAIL_FOR
            && arena.is_none_or(|arena| arena == at.arena)
        {
            return Err(error.clone());
        }
        let started = Instant::now();
        wait(self.clone().await_record(at, freshness)).inspect_err(|error| {
            let arena = match error {
                Error::ColdStorage(_) => Some(at.arena),
                Error::Unreachable(why)
                    if started.elapsed() >= SLOW_FAILURE && !why.ends_with(STILL_FETCHING) =>
                {
                    None
                }
                _ => return,
            };
            *self.outage.lock() =
                Some(Outage { since: Instant::now(), arena, error: error.clone() });
        })
    }

    fn takes_hints(&self) -> bool {
        self.has_room_to_guess()
    }

    fn hint(&self, at: Position) {
        if let (true, Some(layout), Ok(runtime)) =
            (self.takes_hints(), self.cached_layout(at.arena), runtime())
            && self.ask(&layout, range(at, frame::HEAD), Demand::Guess).is_ok()
        {
            let this = self.clone();
            runtime.spawn(async move { this.fetch_record(at, Some(Demand::Guess)).await.is_ok() });
        }
    }
}
