//! Mount options.

use fuser::{Config, MountOption, SessionACL};
use nix::unistd::Uid;

/// What `-o` asked for.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The kernel refuses every change.
    pub read_only: bool,
    /// The kernel collects writes, and passes them on later.
    pub writeback: bool,
    access: Option<SessionACL>,
    suid: bool,
    dev: bool,
    no_exec: bool,
    sync: bool,
}

impl Options {
    /// Applies one option. The last of two opposites wins.
    pub fn set(&mut self, option: &str) -> Result<(), String> {
        match option {
            "ro" | "rw" => self.read_only = option == "ro",
            "suid" | "nosuid" => self.suid = option == "suid",
            "dev" | "nodev" => self.dev = option == "dev",
            "exec" | "noexec" => self.no_exec = option == "noexec",
            "sync" | "async" => self.sync = option == "sync",
            "writeback" | "nowriteback" => self.writeback = option == "writeback",
            "allow_other" => self.access = Some(SessionACL::All),
            "allow_root" => self.access = Some(SessionACL::RootAndOwner),
            // These ask for what we always do, or are meant for mount(8) or systemd.
            ""
            | "defaults"
            | "default_permissions"
            | "noatime"
            | "relatime"
            | "nodiratime"
            | "auto"
            | "noauto"
            | "nofail"
            | "user"
            | "users"
            | "nouser"
            | "_netdev" => {}
            _ if option.starts_with("x-") || option.starts_with("comment=") => {}
            _ => {
                return Err(format!(
                    "unknown mount option {option:?}; there are ro, suid, dev, noexec, sync, writeback, \
                     allow_other and allow_root"
                ));
            }
        }
        Ok(())
    }

    pub(super) fn config(&self, program: &str, source: &str) -> Config {
        let either = |yes: bool, on: MountOption, off: MountOption| if yes { on } else { off };
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName(source.into()),
            // fuser gives its own `Subtype` to fusermount3 only, and root mounts without that.
            MountOption::CUSTOM(format!("subtype={program}")),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
            either(self.read_only, MountOption::RO, MountOption::RW),
            either(self.suid, MountOption::Suid, MountOption::NoSuid),
            either(self.dev, MountOption::Dev, MountOption::NoDev),
            either(self.no_exec, MountOption::NoExec, MountOption::Exec),
            either(self.sync, MountOption::Sync, MountOption::Async),
        ];
        let usual = if Uid::effective().is_root() { SessionACL::All } else { SessionACL::Owner };
        config.acl = self.access.unwrap_or(usual);
        config
    }
}
