//! Decides which files are *preloaded*: put in the kernel's cache when they are opened.
//!
//! That saves a program two of the three round trips that reading a small file takes. It is safe
//! only while nobody else has the file open or is resizing it. Then no page of it is dirty, no page
//! is locked by a request that waits for us, and its content cannot change before the next request
//! is read.

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use parking_lot::Mutex;

use crate::format::Qid;
use crate::format::context::hash_qid;
use crate::volume::Ino;

/// The largest file that is preloaded.
pub(super) const MAX_SIZE: u64 = 128 << 10;
const BUCKETS: usize = 1 << 18;

struct State {
    users: HashMap<Ino, u64>,
    /// A hash table with the fingerprints of files that the kernel is likely to have cached. A
    /// wrong guess only costs time.
    cached: Vec<u16>,
}

pub(super) struct Preload(Mutex<State>);

/// A file's bucket in that table, and its fingerprint, which is never 0.
fn fingerprint(ino: Ino) -> (usize, u16) {
    let hash = hash_qid(Qid(ino.0));
    (hash as usize % BUCKETS, (hash >> 32) as u16 | 1)
}

impl Preload {
    pub(super) fn new() -> Preload {
        Preload(Mutex::new(State { users: HashMap::new(), cached: vec![0; BUCKETS] }))
    }

    /// Notes that a file is opened or about to be resized. Returns whether to preload it.
    pub(super) fn enter(&self, ino: Ino) -> bool {
        let State { users, cached } = &mut *self.0.lock();
        let (bucket, fingerprint) = fingerprint(ino);
        let users = users.entry(ino).or_default();
        *users += 1;
        std::mem::replace(&mut cached[bucket], fingerprint) != fingerprint && *users == 1
    }

    pub(super) fn leave(&self, ino: Ino) {
        if let Entry::Occupied(mut users) = self.0.lock().users.entry(ino) {
            *users.get_mut() -= 1;
            if *users.get() == 0 {
                users.remove();
            }
        }
    }

    /// Notes that the kernel may have dropped the file.
    pub(super) fn forget(&self, ino: Ino) {
        let (bucket, fingerprint) = fingerprint(ino);
        let found = &mut self.0.lock().cached[bucket];
        if *found == fingerprint {
            *found = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_new_file_that_nobody_else_uses_is_handed_over() {
        let preload = Preload::new();
        let file = Ino(77);
        assert!(preload.enter(file));
        preload.forget(file);
        assert!(!preload.enter(file), "it is still open");
        preload.leave(file);
        preload.leave(file);
        assert!(!preload.enter(file), "the kernel has it");
        preload.leave(file);
        preload.forget(file);
        assert!(preload.enter(file));
    }
}
