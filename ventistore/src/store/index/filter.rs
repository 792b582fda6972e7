//! A Bloom filter that touches one cache line per key, and that can be shrunk as it is loaded.
//!
//! The filter is an array of 64-byte lines, and each key sets bits in one of them. Larger keys go
//! to later lines. So OR-ing neighbouring lines gives a valid filter of half the size, which is
//! called a fold.

pub(super) const LINE: usize = 64;
pub(super) type Line = [u8; LINE];

/// At full size a filter has 24 bits a key.
const KEYS_PER_LINE: u64 = 21;
/// It can be halved this often before it says yes to nearly everything.
pub(super) const MAX_FOLDS: u32 = 3;
const BITS_SET: u32 = 6;

/// The number of lines in a full filter for `keys` keys.
pub(super) fn lines_for(keys: u64) -> u64 {
    keys.div_ceil(KEYS_PER_LINE).max(1).next_multiple_of(1 << MAX_FOLDS)
}

/// Which of `count` equal parts of all keys holds `key`.
pub(super) fn part(key: u64, count: u64) -> u64 {
    ((u128::from(key) * u128::from(count)) >> 64) as u64
}

fn bits(key: u64) -> impl Iterator<Item = (usize, u8)> {
    // The key's high bits chose the line. Multiplying spreads the low ones over the word.
    let mixed = key.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (0..BITS_SET)
        .map(move |n| mixed >> (55 - 9 * n))
        .map(|bit| ((bit >> 3 & 63) as usize, 1 << (bit & 7)))
}

pub(super) fn add(line: &mut Line, key: u64) {
    for (byte, mask) in bits(key) {
        line[byte] |= mask;
    }
}

/// A filter with no lines answers that it may hold any key.
#[derive(Default)]
pub(super) struct Filter(pub Vec<Line>);

impl Filter {
    pub fn may_hold(&self, key: u64) -> bool {
        let line = self.0.get(part(key, self.0.len() as u64) as usize);
        line.is_none_or(|line| bits(key).all(|(byte, mask)| line[byte] & mask != 0))
    }

    /// Appends the lines of a full-size filter, OR-ing each `1 << folds` of them into one.
    pub fn extend(&mut self, lines: &[Line], folds: u32) {
        let merge = |lines: &[Line]| {
            lines.iter().fold([0; LINE], |sum, line| std::array::from_fn(|at| sum[at] | line[at]))
        };
        self.0.extend(lines.chunks(1 << folds).map(merge));
    }
}
