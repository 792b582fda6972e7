//! The cache of what was downloaded, and read-ahead.
//!
//! An object is fetched in *windows*, which are the chunks that it is encrypted in. A reader gets
//! only those that its record needs. Read-ahead grows with the length of a sequential run. It never
//! has more under way than the link carries in a second, so it cannot keep a reader waiting for long.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use tokio::sync::watch;

use super::Remote;
use super::bucket::runtime;
use super::cipher::CHUNK as WINDOW;
use super::fetch::{Clear, OnDamage, overlap};
use super::layout::Layout;
use crate::{Error, Result};

const CACHED: NonZeroUsize = NonZeroUsize::new(768).unwrap();
/// A run shorter than this may be one record and its neighbour.
const SEQUENTIAL: u64 = 4 * WINDOW;
/// A run goes on if the reader skips less than this, such as a record of another tree.
const MAX_STEP: u64 = 3 * WINDOW;
const MAX_AHEAD: u64 = 8 << 20;
const MAX_REQUEST: u64 = 2 << 20;

type Arrival = Option<Result<Arc<Clear>>>;

struct Window {
    arrival: watch::Receiver<Arrival>,
    /// How many bytes readers have asked for in a row, up to this window's end. 0 if none has asked.
    run: u64,
}

pub(super) struct Windows {
    /// By the serial number of their layout, and their offset in the arena.
    cached: LruCache<(u64, u64), Window>,
    /// The bytes that have been asked for, and have not arrived.
    under_way: u64,
    /// The run of the window that was last asked for.
    last_run: u64,
}

impl Default for Windows {
    fn default() -> Windows {
        Windows { cached: LruCache::new(CACHED), under_way: 0, last_run: 0 }
    }
}

impl Windows {
    /// Whether a window is here or on its way.
    fn has(&mut self, layout: &Layout, window: &Range<u64>) -> bool {
        let found = self.cached.get(&(layout.serial, window.start));
        found.is_some_and(|window| !matches!(*window.arrival.borrow(), Some(Err(_))))
    }

    /// Notes that a reader has asked for a window, and returns its run.
    fn extend_run(&mut self, layout: &Layout, window: &Range<u64>) -> u64 {
        let run_of =
            |before: Range<u64>| Some(self.cached.peek(&(layout.serial, before.start))?.run);
        let before = match window.start {
            // The reader has probably come from the end of the last arena.
            0 => self.last_run,
            start => windows(layout, start.saturating_sub(MAX_STEP)..start)
                .filter_map(run_of)
                .max()
                .unwrap_or(0),
        };
        self.last_run = before + (window.end - window.start);
        if let Some(window) = self.cached.get_mut(&(layout.serial, window.start)) {
            window.run = self.last_run;
        }
        self.last_run
    }
}

/// The windows that hold some of `range`.
fn windows(layout: &Layout, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    layout.within(&range).iter().flat_map(move |object| {
        let wanted = overlap(&object.range, &range);
        let first = wanted.start - (wanted.start - object.range.start) % WINDOW;
        (first..wanted.end).step_by(WINDOW as usize).map(|at| at..object.range.end.min(at + WINDOW))
    })
}

/// On whose behalf windows are fetched.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Demand {
    Reader,
    /// Nobody waits for them yet.
    Guess,
}

impl Remote {
    /// Reads as much of `range` as the arena has, through the cache.
    pub(super) async fn cached(
        self: &Arc<Remote>,
        layout: &Arc<Layout>,
        range: Range<u64>,
        demand: Demand,
    ) -> Result<Clear> {
        let range = overlap(&range, &(0..layout.len));
        let mut clear = Clear::zeros(&range);
        for mut arrival in self.ask(layout, range, demand)? {
            let arrived = arrival.wait_for(Option::is_some).await.ok().and_then(|got| got.clone());
            let lost =
                || Error::Unreachable(format!("remote {}: a download was dropped", self.url));
            clear.fill_from(&*arrived.ok_or_else(lost)??);
        }
        Ok(clear)
    }

    /// Starts to fetch what is missing of `range`, and of what should be read ahead of it.
    pub(super) fn ask(
        self: &Arc<Remote>,
        layout: &Arc<Layout>,
        range: Range<u64>,
        demand: Demand,
    ) -> Result<Vec<watch::Receiver<Arrival>>> {
        let mut cache = self.windows.lock();
        self.start(&mut cache, layout, range.clone(), u64::MAX)?;
        let mut arrivals = Vec::new();
        let mut run = 0;
        for window in windows(layout, range.clone()) {
            let found = cache.cached.get(&(layout.serial, window.start));
            let evicted =
                || Error::Unreachable(format!("remote {}: too much is being read", self.url));
            arrivals.push(found.ok_or_else(evicted)?.arrival.clone());
            if demand == Demand::Reader {
                run = cache.extend_run(layout, &window);
            }
        }
        let ahead = (run / 2).min(MAX_AHEAD).min(self.link.bytes_per_second());
        // Waiting until half of it is used up makes for larger requests.
        if run >= SEQUENTIAL
            && !windows(layout, range.end..range.end + ahead / 2).all(|w| cache.has(layout, &w))
        {
            let room = self.link.bytes_per_second().saturating_sub(cache.under_way);
            self.start(&mut cache, layout, range.end..range.end + ahead, room)?;
        }
        Ok(arrivals)
    }

    /// Whether the link can carry a record that nobody waits for yet.
    pub(super) fn has_room_to_guess(&self) -> bool {
        let under_way = self.windows.lock().under_way;
        under_way + 3 * WINDOW <= self.link.bytes_per_second().min(MAX_AHEAD)
    }

    /// Starts to fetch the missing windows of `range`, up to `room` bytes of them.
    fn start(
        self: &Arc<Remote>,
        cache: &mut Windows,
        layout: &Arc<Layout>,
        range: Range<u64>,
        mut room: u64,
    ) -> Result<()> {
        let mut requests: Vec<Vec<Range<u64>>> = Vec::new();
        for window in windows(layout, range)
            .filter(|window| !cache.has(layout, window))
            .take(CACHED.get() / 2)
        {
            let Some(left) = room.checked_sub(window.end - window.start) else { break };
            room = left;
            match requests.last_mut() {
                Some(request)
                    if request[request.len() - 1].end == window.start
                        && window.end - request[0].start <= MAX_REQUEST =>
                {
                    request.push(window)
                }
                _ => requests.push(vec![window]),
            }
        }
        for request in requests {
            let runtime = runtime()?;
            let whole = request[0].start..request[request.len() - 1].end;
            let mut senders = Vec::new();
            for window in request {
                let (sender, arrival) = watch::channel(None);
                cache.cached.put((layout.serial, window.start), Window { arrival, run: 0 });
                senders.push((window, sender));
            }
            cache.under_way += whole.end - whole.start;
            let this = self.clone();
            let layout = layout.clone();
            runtime.spawn(async move {
                let fetched = this.gather(&layout, whole.clone(), OnDamage::Salvage).await;
                this.windows.lock().under_way -= whole.end - whole.start;
                for (window, sender) in senders {
                    let share = |all| {
                        let mut share = Clear::zeros(&window);
                        share.fill_from(all);
                        Arc::new(share)
                    };
                    sender.send_replace(Some(fetched.as_ref().map(share).map_err(Error::clone)));
                }
            });
        }
        Ok(())
    }
}
