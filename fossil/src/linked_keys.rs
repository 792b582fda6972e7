//! The keys of the hard-linked files that have names below one directory. They are kept in memory only.

use std::ops::RangeInclusive;
use std::sync::Arc;

/// Versions of a tree share the parts for the directories that they share.
pub struct LinkedKeys {
    /// Those with a name in the directory itself.
    own: Vec<u64>,
    below: Vec<Arc<LinkedKeys>>,
    /// From the least to the greatest of all. Files that were made together have close keys.
    range: Option<RangeInclusive<u64>>,
}

impl LinkedKeys {
    pub fn new(own: Vec<u64>, below: Vec<Arc<LinkedKeys>>) -> LinkedKeys {
        let ranges = below.iter().filter_map(|inner| inner.range.as_ref());
        let ends =
            ranges.flat_map(|range| [*range.start(), *range.end()]).chain(own.iter().copied());
        let range = ends.clone().min().zip(ends.max()).map(|(least, greatest)| least..=greatest);
        LinkedKeys { own, below, range }
    }

    pub fn is_empty(&self) -> bool {
        self.range.is_none()
    }

    /// About the memory that it takes, without the parts below.
    pub fn bytes(&self) -> usize {
        size_of::<LinkedKeys>() + 8 * (self.own.capacity() + self.below.capacity())
    }

    /// Whether it has one of `keys`, which are sorted.
    pub fn has_any(&self, keys: &[u64]) -> bool {
        let Some(range) = &self.range else { return false };
        let keys = &keys[keys.partition_point(|key| key < range.start())..];
        let keys = &keys[..keys.partition_point(|key| key <= range.end())];
        !keys.is_empty()
            && (self.own.iter().any(|key| keys.binary_search(key).is_ok())
                || self.below.iter().any(|inner| crate::deeper(|| inner.has_any(keys))))
    }
}

impl Drop for LinkedKeys {
    /// A tree may be deeper than the stack.
    fn drop(&mut self) {
        while let Some(inner) = self.below.pop() {
            if let Some(mut inner) = Arc::into_inner(inner) {
                self.below.append(&mut inner.below);
            }
        }
    }
}
