//! Scores: the SHA-1 fingerprints that name blocks.

use std::fmt;

use sha1::{Digest, Sha1};

/// The address of a block: the SHA-1 of its bytes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Score(pub [u8; Score::LEN]);

impl Score {
    /// The length of a score in bytes.
    pub const LEN: usize = 20;

    /// The score of the empty block. In a tree it stands for a hole of any size.
    pub const ZERO: Score = Score([
        0xda, 0x39, 0xa3, 0xee, 0x5e, 0x6b, 0x4b, 0x0d, 0x32, 0x55, 0xbf, 0xef, 0x95, 0x60, 0x18,
        0x90, 0xaf, 0xd8, 0x07, 0x09,
    ]);

    /// The score of `data`.
    pub fn of(data: &[u8]) -> Score {
        Score(Sha1::digest(data).into())
    }

    /// Whether this is the score of the empty block.
    pub fn is_zero(&self) -> bool {
        *self == Score::ZERO
    }
}

impl fmt::Display for Score {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl fmt::Debug for Score {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zero_is_the_score_of_nothing() {
        assert_eq!(Score::of(b""), Score::ZERO);
    }

    #[test]
    fn parses_with_and_without_a_label() {
        let digits = "a9993e364706816aba3e25717850c26c9cd0d89d";
        for text in
            [digits.to_string(), format!("vac:{digits}"), format!("VAC:{digits}").to_uppercase()]
        {
            assert_eq!(text.parse::<Score>().unwrap(), Score::of(b"abc"));
        }
        for text in ["", "vac:", &digits[1..], &format!("{digits}0"), &format!("a/b:{digits}")] {
            assert!(text.parse::<Score>().is_err(), "{text}");
        }
    }
}
