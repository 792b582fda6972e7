//! Clearing the setuid and setgid bits when a file changes, as ext4 does.
//!
//! The kernel removes a file's capabilities itself, and leaves these bits to us. It marks the writes,
//! truncations and changes of owner that must clear them. It does not mark `fallocate`, nor what
//! overlayfs does for a user. It also sends a `setattr` that sets nothing, in two cases that look alike:
//! for `chown(-1, -1)`, and before a write that must remove a privilege.

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use parking_lot::Mutex;

use super::caller::{Caller, Capability};
use crate::error::{Errno, Result};
use crate::format::Kind;
use crate::volume::{Ino, Stat};

const SETUID: u16 = 0o4000;
const SETGID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;

/// A request that may cost a file its privileges.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    /// The kernel has marked it.
    Marked,
    /// It changes the content, and is not marked.
    Content,
    /// It is a `setattr` that sets nothing.
    Empty(Writing),
}

/// Whether a write to a file may be under way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Writing {
    /// Nobody has it open for writing.
    No,
    Possible,
    /// It is possible, and the file has just lost its capabilities.
    AfterCapabilities,
}

/// The bits of `stat`'s permissions that a request by `caller` clears.
pub(super) fn to_clear(stat: &Stat, caller: Caller, cause: Cause) -> Result<u16> {
    let mut bits = stat.perm & (SETUID | SETGID);
    if bits == 0 || stat.kind == Kind::Directory {
        return Ok(0);
    }
    // Without execution by the group, the setgid bit grants nothing, and the group's members may keep it.
    if stat.perm & (SETGID | GROUP_EXECUTE) == SETGID && caller.keeps_setgid(stat.gid) {
        bits &= !SETGID;
    }
    let clears = match cause {
        _ if bits == 0 => false,
        Cause::Marked => true,
        Cause::Content => !caller.has(Capability::KeepSetid),
        Cause::Empty(Writing::No) if !caller.may_chmod(stat.uid) => return Err(Errno::EPERM.into()),
        // Anyone may call `chown(-1, -1)`. If this is a write, the request that follows clears the bits.
        Cause::Empty(_) if !caller.may_chmod(stat.uid) => false,
        Cause::Empty(Writing::AfterCapabilities) => !caller.has(Capability::KeepSetid),
        Cause::Empty(_) => true,
    };
    Ok(if clears { bits } else { 0 })
}

#[derive(Default)]
struct Writable {
    opens: u64,
    lost_capabilities: bool,
}

/// The files that are open for writing.
#[derive(Default)]
pub(super) struct Writers(Mutex<HashMap<Ino, Writable>>);

impl Writers {
    pub(super) fn opened(&self, ino: Ino) {
        self.0.lock().entry(ino).or_default().opens += 1;
    }

    pub(super) fn closed(&self, ino: Ino) {
        if let Entry::Occupied(mut file) = self.0.lock().entry(ino) {
            file.get_mut().opens -= 1;
            if file.get().opens == 0 {
                file.remove();
            }
        }
    }

    pub(super) fn note_lost_capabilities(&self, ino: Ino) {
        if let Some(file) = self.0.lock().get_mut(&ino) {
            file.lost_capabilities = true;
        }
    }

    /// The state of `ino` at a `setattr`, which ends what the loss of its capabilities began.
    pub(super) fn take_state(&self, ino: Ino) -> Writing {
        match self.0.lock().get_mut(&ino).map(|file| std::mem::take(&mut file.lost_capabilities)) {
            None => Writing::No,
            Some(false) => Writing::Possible,
            Some(true) => Writing::AfterCapabilities,
        }
    }
}
