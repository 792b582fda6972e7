//! How much to upload in one request, so that little is lost when it is interrupted.

use std::time::Duration;

/// The least is more than any record, and takes 8 seconds at 256 kbit/s.
const SMALLEST: u64 = 256 << 10;
const LARGEST: u64 = 16 << 20;
const SECONDS_FOR_A_PIECE: u64 = 10;
const SECONDS_FOR_AN_ARENA: u64 = 60;

/// What the last uploads have shown of the link. The default takes it to be slow.
#[derive(Default)]
pub(super) struct Pace {
    bytes_per_second: u64,
    /// The longest upload that has succeeded.
    longest: u64,
}

impl Pace {
    /// The most bytes for the next piece or part.
    pub fn piece_len(&self) -> u64 {
        let len = self.bytes_per_second.saturating_mul(SECONDS_FOR_A_PIECE);
        len.min(4 * self.longest).clamp(SMALLEST, LARGEST)
    }

    /// Whether an arena of this length can be sent in one request.
    pub fn allows_whole(&self, len: u64) -> bool {
        len <= self.bytes_per_second.saturating_mul(SECONDS_FOR_AN_ARENA)
    }

    pub fn note_upload(&mut self, len: u64, time: Duration) {
        // The time of a short one is mostly that of the round trip.
        if len >= SMALLEST / 4 {
            self.bytes_per_second = (len as f64 / time.as_secs_f64()) as u64;
            self.longest = self.longest.max(len);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pace after some uploads over a link of this speed, with 100 ms of round trip.
    fn settled(bytes_per_second: f64) -> Pace {
        let mut pace = Pace::default();
        for _ in 0..4 {
            let len = pace.piece_len();
            pace.note_upload(len, Duration::from_secs_f64(0.1 + len as f64 / bytes_per_second));
        }
        pace
    }

    #[test]
    fn requests_are_as_long_as_the_link_allows() {
        assert!(!Pace::default().allows_whole(5 << 20));
        let slow = settled(32e3);
        assert!(slow.piece_len() <= 320_000 && !slow.allows_whole(5 << 20));
        let fast = settled(10e6);
        assert!(fast.piece_len() == LARGEST && fast.allows_whole(65 << 20));
    }
}
