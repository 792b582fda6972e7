//! A cache that stays within a number of bytes. All caches of the workspace that have such a budget use it.

use std::hash::Hash;

use lru::LruCache;

/// What the bookkeeping of one value is taken to cost, in bytes.
const OVERHEAD: usize = 128;

/// Values kept within a byte budget. The one that was used longest ago goes first.
pub struct ByteLru<K, V> {
    values: LruCache<K, (V, usize)>,
    bytes: usize,
    budget: usize,
    min_len: usize,
}

impl<K: Hash + Eq, V> ByteLru<K, V> {
    /// An empty cache of `budget` bytes.
    pub fn new(budget: usize) -> Self {
        ByteLru { values: LruCache::unbounded(), bytes: 0, budget, min_len: 0 }
    }

    /// Keeps the `count` values used last even if they exceed the budget.
    pub fn keeping_at_least(self, count: usize) -> Self {
        ByteLru { min_len: count, ..self }
    }

    /// The value under `key`, which counts as a use.
    pub fn get(&mut self, key: &K) -> Option<&V> {
        self.values.get(key).map(|(value, _)| value)
    }

    /// Adds or replaces a value that takes `bytes` of memory, and drops old ones to make room.
    pub fn insert(&mut self, key: K, value: V, bytes: usize) {
        self.bytes += bytes + OVERHEAD;
        if let Some((_, replaced)) = self.values.put(key, (value, bytes + OVERHEAD)) {
            self.bytes -= replaced;
        }
        while self.bytes > self.budget && self.values.len() > self.min_len {
            let Some((_, (_, dropped))) = self.values.pop_lru() else { break };
            self.bytes -= dropped;
        }
    }

    /// Takes the value under `key` out of the cache.
    pub fn remove(&mut self, key: &K) -> Option<V> {
        let (value, bytes) = self.values.pop(key)?;
        self.bytes -= bytes;
        Some(value)
    }

    /// Drops all values.
    pub fn clear(&mut self) {
        self.values.clear();
        self.bytes = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_value_goes_first() {
        let mut cache = ByteLru::new(2 * (100 + OVERHEAD));
        cache.insert('a', 1, 100);
        cache.insert('b', 2, 100);
        cache.insert('a', 3, 100);
        cache.insert('c', 4, 100);
        assert_eq!(['a', 'b', 'c'].map(|key| cache.remove(&key)), [Some(3), None, Some(4)]);
        assert_eq!(cache.bytes, 0);
    }

    #[test]
    fn a_value_over_the_budget_stays_only_on_request() {
        for (count, kept) in [(0, None), (1, Some(&1))] {
            let mut cache = ByteLru::new(10).keeping_at_least(count);
            cache.insert('a', 1, 100);
            assert_eq!(cache.get(&'a'), kept);
        }
    }
}
