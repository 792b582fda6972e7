//! How much the archiver sends between two checkpoints.
//!
//! A checkpoint costs a sync of Venti and a commit. But what was sent since the last one is sent again after
//! an outage, and cannot be evicted. So the amount follows the speed of the link, and aims at a fixed time.

use std::time::{Duration, Instant};

/// The time between checkpoints, as a rule and while writers may be waiting for room.
const USUAL: Duration = Duration::from_secs(4);
const HURRIED: Duration = Duration::from_millis(400);
const FIRST_BYTES: usize = 512 << 10;
/// By how many times one stretch may be longer than the last.
const MAX_GROWTH: f64 = 64.0;
const MIN_BLOCKS: usize = 16;
/// It bounds the memory for scores that are not in labels yet. Tests want many checkpoints.
const MAX_BLOCKS: usize = if cfg!(test) { 64 } else { 1 << 17 };

pub struct Pace {
    blocks: usize,
    start: Instant,
}

/// The blocks for the next stretch, after `sent` took `elapsed`.
fn next_stretch(sent: usize, elapsed: Duration, wanted: Duration) -> usize {
    let factor = (wanted.as_secs_f64() / elapsed.as_secs_f64().max(1e-6)).min(MAX_GROWTH);
    ((sent as f64 * factor) as usize).max(MIN_BLOCKS)
}

impl Pace {
    pub fn new(block_size: usize) -> Pace {
        Pace {
            blocks: (FIRST_BYTES / block_size).clamp(MIN_BLOCKS, MAX_BLOCKS),
            start: Instant::now(),
        }
    }

    /// Whether a checkpoint is due, with `sent` blocks sent since the last.
    pub fn is_due(&self, sent: usize) -> bool {
        sent >= self.blocks
            || sent.is_multiple_of(MIN_BLOCKS) && sent > 0 && self.start.elapsed() > 2 * USUAL
    }

    /// Says that a checkpoint after `sent` blocks is done.
    pub fn checkpoint_done(&mut self, sent: usize, short_of_room: bool) {
        let wanted = if short_of_room { HURRIED } else { USUAL };
        self.blocks = next_stretch(sent, self.start.elapsed(), wanted).min(MAX_BLOCKS);
        self.start = Instant::now();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stretch_follows_the_speed_of_the_link() {
        let secs = Duration::from_secs;
        assert_eq!(next_stretch(1000, secs(2), USUAL), 2000);
        assert_eq!(next_stretch(1000, secs(4), HURRIED), 100);
        assert_eq!(next_stretch(1000, Duration::ZERO, USUAL), 64_000, "it grows by steps");
        assert_eq!(next_stretch(16, secs(60), USUAL), MIN_BLOCKS);
    }
}
