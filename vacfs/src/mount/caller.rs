//! The process that made a request, where the kernel leaves a check of its rights to us.

use fuser::Request;

#[derive(Clone, Copy)]
pub(super) struct Caller {
    uid: u32,
    gid: u32,
    pid: u32,
}

impl Caller {
    pub(super) fn of(request: &Request) -> Caller {
        Caller {
            uid: request.uid().unwrap_or(u32::MAX),
            gid: request.gid().unwrap_or(u32::MAX),
            pid: request.pid(),
        }
    }

    pub(super) fn is_root(self) -> bool {
        self.uid == 0
    }

    /// Whether the caller may keep the setgid bit of a file whose group is `gid`.
    pub(super) fn keeps_setgid(self, gid: u32) -> bool {
        let status =
            || std::fs::read_to_string(format!("/proc/{}/status", self.pid)).unwrap_or_default();
        let member = |groups: &str| groups.split_whitespace().any(|group| group.parse() == Ok(gid));
        self.is_root()
            || self.gid == gid
            || status().lines().filter_map(|l| l.strip_prefix("Groups:")).any(member)
    }
}
