//! The process that made a request, where the kernel leaves a check of its rights to us.

use fuser::Request;

/// The capabilities that matter here, by their numbers in Linux.
#[derive(Clone, Copy)]
pub(super) enum Capability {
    /// `CAP_FOWNER`: to act as the owner of any file.
    Owner = 3,
    /// `CAP_FSETID`: to change a file and leave it setuid or setgid.
    KeepSetid = 4,
}

#[derive(Clone, Copy)]
pub(super) struct Caller {
    uid: u32,
    gid: u32,
    pid: u32,
}

/// The words of one line of a process's status.
fn field<'a>(status: &'a str, name: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    status.lines().find_map(|line| line.strip_prefix(name)).unwrap_or_default().split_whitespace()
}

/// The CPU on which `thread` last ran.
pub(super) fn last_cpu(thread: u32) -> Option<usize> {
    let stat = std::fs::read(format!("/proc/{thread}/task/{thread}/stat")).ok()?;
    // It is field 39. The second is the program's name, in parentheses, and may hold any bytes.
    let after_name = stat.rsplit(|&byte| byte == b')').next()?;
    str::from_utf8(after_name).ok()?.split_whitespace().nth(39 - 3)?.parse().ok()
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

    fn read(self, file: &str) -> Option<String> {
        let bytes = std::fs::read(format!("/proc/{}/{file}", self.pid)).ok()?;
        Some(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// Whether the caller has `capability`. One that it has only in a user namespace of its own
    /// does not count. If the process cannot be seen, root has all and others have none.
    pub(super) fn has(self, capability: Capability) -> bool {
        let Some(status) = self.read("status") else { return self.is_root() };
        let set = field(&status, "CapEff:").find_map(|hex| u64::from_str_radix(hex, 16).ok());
        set.is_some_and(|set| set >> capability as u32 & 1 == 1)
            && self.read("uid_map") == std::fs::read_to_string("/proc/self/uid_map").ok()
    }

    /// Whether the caller may set the permissions of a file that `uid` owns.
    pub(super) fn may_chmod(self, uid: u32) -> bool {
        self.uid == uid || self.is_root() || self.has(Capability::Owner)
    }

    /// Whether the caller may keep the setgid bit of a file whose group is `gid`.
    pub(super) fn keeps_setgid(self, gid: u32) -> bool {
        // Under overlayfs, a request has the group of whoever mounted that, and not the process's.
        let is_member = |status: String| {
            let own = field(&status, "Gid:").last();
            field(&status, "Groups:").chain(own).any(|group| group.parse() == Ok(gid))
        };
        self.read("status").map_or(self.gid == gid, is_member) || self.has(Capability::KeepSetid)
    }
}
