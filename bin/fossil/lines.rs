//! The lines in which two texts differ, for patches and for the web page.

use std::ops::Range;
use std::time::{Duration, Instant};

use similar::{Algorithm, DiffTag};

/// How many equal lines are shown around a change.
const CONTEXT: usize = 3;
/// After this long, the rest is compared coarsely. The result is then longer, and still right.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Both,
    Old,
    New,
}

/// Changes that lie close together.
pub struct Hunk<'a> {
    /// The lines of the old text that it covers, counted from 0.
    pub old: Range<usize>,
    pub new: Range<usize>,
    /// Each with its line break, if it has one.
    pub lines: Vec<(Side, &'a [u8])>,
}

/// Text may be in any encoding, but has no zero byte.
pub fn is_text(content: &[u8]) -> bool {
    !content.contains(&0)
}

pub fn hunks<'a>(old: &'a [u8], new: &'a [u8]) -> Vec<Hunk<'a>> {
    let [old, new] =
        [old, new].map(|text| Vec::from_iter(text.split_inclusive(|&byte| byte == b'\n')));
    let deadline = Some(Instant::now() + PATIENCE);
    let steps = similar::capture_diff_slices_deadline(Algorithm::Myers, &old, &new, deadline);
    // The positions are counted here, as a step's position on the side that it does not change can be off.
    let mut ends = [0, 0];
    let mut hunks = Vec::new();
    for group in similar::group_diff_ops(steps, CONTEXT) {
        let mut lines = Vec::new();
        let skipped = match group.first() {
            Some(first) if first.tag() == DiffTag::Equal => first.old_range().start - ends[0],
            _ => 0,
        };
        for step in group {
            let (tag, before, after) = step.as_tag_tuple();
            let side = if tag == DiffTag::Equal { Side::Both } else { Side::Old };
            lines.extend(old[before].iter().map(|&line| (side, line)));
            lines.extend(
                new[after].iter().filter(|_| side != Side::Both).map(|&line| (Side::New, line)),
            );
        }
        let range = |end: usize, other: Side| {
            end + skipped..end + skipped + lines.iter().filter(|(side, _)| *side != other).count()
        };
        let hunk = Hunk { old: range(ends[0], Side::New), new: range(ends[1], Side::Old), lines };
        ends = [hunk.old.end, hunk.new.end];
        hunks.push(hunk);
    }
    hunks
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hunks_turn_the_old_text_into_the_new() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let line = |random: &mut fastrand::Rng| format!("{}\n", random.u8(..4));
            let old: Vec<_> = (0..random.usize(..40)).map(|_| line(&mut random)).collect();
            let mut new = old.clone();
            for _ in 0..random.usize(..5) {
                let at = random.usize(..=new.len());
                let end = new.len().min(at + random.usize(..3));
                new.splice(
                    at..end,
                    Vec::from_iter((0..random.usize(..3)).map(|_| line(&mut random))),
                );
            }
            let texts = [old.concat(), new.concat()];
            let mut patched: Vec<&[u8]> = old.iter().map(String::as_bytes).collect();
            for hunk in hunks(texts[0].as_bytes(), texts[1].as_bytes()) {
                let without =
                    |other| Vec::from_iter(hunk.lines.iter().filter(|l| l.0 != other).map(|l| l.1));
                assert_eq!(without(Side::New).concat(), old[hunk.old.clone()].concat().as_bytes());
                patched.splice(hunk.new.start..hunk.new.start + hunk.old.len(), without(Side::Old));
            }
            assert_eq!(patched.concat(), texts[1].as_bytes());
        }
    }
}
