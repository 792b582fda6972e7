//! What opening and closing a file, and changing its size, mean for the kernel's cache of it.

use std::sync::{Arc, OnceLock};

use fuser::{FileHandle, INodeNo, Notifier};
use ventistore::nowait;

use super::mappings::Mappings;
use super::preload::{MAX_SIZE, Preload};
use crate::error::Result;
use crate::volume::{Ino, SetAttr, Volume};

/// The handle of a file that is open to read and write, and so can be mapped for writing.
const MAPPABLE: FileHandle = FileHandle(1);

pub(super) struct Handles {
    pub(super) mappings: Arc<Mappings>,
    pub(super) preload: Preload,
    pub(super) notifier: OnceLock<Notifier>,
}

impl Handles {
    pub(super) fn new() -> Handles {
        Handles { mappings: Arc::default(), preload: Preload::new(), notifier: OnceLock::new() }
    }

    /// Returns the handle, and whether to call [`Handles::preload_content`].
    pub(super) fn open(&self, ino: Ino, flags: i32) -> (FileHandle, bool) {
        let new = self.preload.enter(ino);
        if flags & libc::O_ACCMODE == libc::O_RDWR {
            self.mappings.opened();
            return (MAPPABLE, false);
        }
        (FileHandle(0), new && flags & (libc::O_ACCMODE | libc::O_DIRECT) == libc::O_RDONLY)
    }

    pub(super) fn close(&self, ino: Ino, handle: FileHandle) {
        self.preload.leave(ino);
        if handle == MAPPABLE {
            self.mappings.closed();
        }
    }

    /// Puts a small file in the kernel's cache, if it can be read without waiting. Only the thread
    /// that reads requests may call this.
    pub(super) fn preload_content(&self, volume: &impl Volume, ino: Ino) {
        let content = nowait::scope(|| {
            let size = volume.stat(ino).ok()?.size;
            (1..=MAX_SIZE).contains(&size).then(|| volume.read(ino, 0, size as usize).ok())?
        });
        // An error can be ignored: the kernel then asks for the content, and gets the error there.
        if let (Some(content), Some(kernel)) = (content, self.notifier.get()) {
            let _ = kernel.store(INodeNo(ino.0), 0, &content);
        }
    }

    /// Clears setuid and setgid before a write by someone who may not keep them.
    pub(super) fn drop_privileges(&self, volume: &impl Volume, ino: Ino) -> Result<()> {
        if volume.stat(ino)?.perm & 0o6000 != 0 {
            volume.change(ino, &SetAttr { drop_privileges: true, ..SetAttr::default() })?;
            // Invalidating only the attributes takes no kernel lock that the write holds.
            let _ = self.notifier.get().map(|kernel| kernel.inval_inode(INodeNo(ino.0), -1, 0));
        }
        Ok(())
    }
}
