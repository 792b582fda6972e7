//! The descriptors that a daemon gets from its caller. Kept open, they would hold the caller's locks
//! and pipes for as long as the daemon runs.

use std::os::fd::RawFd;

/// The descriptors that were open when the program started, other than the standard three.
pub(crate) struct Inherited(Vec<RawFd>);

impl Inherited {
    /// Lists them. It must be called while the process has one thread.
    pub fn list() -> Inherited {
        let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
        let open: Vec<RawFd> =
            entries.filter_map(|fd| fd.file_name().to_str()?.parse().ok()).collect();
        // All that we open ourselves is closed on exec, and so cannot have been inherited.
        // SAFETY: the call only reads a descriptor's flags, and fails if it is not open.
        let is_inherited = |fd: &RawFd| *fd > 2 && unsafe { libc::fcntl(*fd, libc::F_GETFD) } == 0;
        Inherited(open.into_iter().filter(is_inherited).collect())
    }

    pub fn close(self) {
        for fd in self.0 {
            // SAFETY: nothing in this process owns the descriptor, so it is still the inherited one.
            unsafe { libc::close(fd) };
        }
    }
}
