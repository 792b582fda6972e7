//! Why the present thread reads blocks. That decides what the disk remembers of the reads.
//!
//! Reads pass through code that knows nothing of the disk, so this is set for a thread and not passed along.

use std::cell::Cell;

use crate::disk::Reuse;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// For names and the like. Blocks from Venti are cached, and local blocks keep their ages.
    Lookup,
    /// A program reads a file. All its blocks count as just used.
    Read,
    /// A program makes one pass over a huge file. Its data must not push anything out.
    Scan,
    /// The blocks are copied elsewhere. The cache is read, but gets nothing new.
    Copy,
    /// The blocks are checked. The cache is left out, so that Venti itself is asked.
    Check,
}

thread_local!(static CURRENT: Cell<Access> = const { Cell::new(Access::Lookup) });

impl Access {
    pub fn current() -> Access {
        CURRENT.get()
    }

    /// Runs `work` with this as the reason for its reads.
    pub fn scope<T>(self, work: impl FnOnce() -> T) -> T {
        struct Restore(Access);
        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.set(self.0);
            }
        }
        let _restore = Restore(CURRENT.replace(self));
        work()
    }

    /// What a read says of a local block.
    pub fn local_reuse(self) -> Reuse {
        if self == Access::Read { Reuse::Likely } else { Reuse::Unlikely }
    }
}
