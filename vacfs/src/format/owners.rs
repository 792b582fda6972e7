//! Converts between owners' names, which Plan 9 stores, and Unix's numbers. Look-ups are cached.

use std::collections::BTreeMap;

use nix::unistd::{Gid, Group, Uid, User};
use parking_lot::Mutex;

/// The longest name that we write. A longer one is written as its number.
pub const MAX_NAME: usize = 32;
/// The size of each cache. An archive can hold any number of names, and the system is asked about
/// only this many.
const MAX_CACHED: usize = 4096;

static NAMES: Mutex<BTreeMap<(OwnerKind, u32), Vec<u8>>> = Mutex::new(BTreeMap::new());
static NUMBERS: Mutex<BTreeMap<(OwnerKind, Vec<u8>), u32>> = Mutex::new(BTreeMap::new());

/// Which of a file's two owners is meant.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum OwnerKind {
    /// The owning user.
    User,
    /// The owning group.
    Group,
}

/// The name of a user or group, or its number in decimal.
pub fn name(kind: OwnerKind, id: u32) -> Vec<u8> {
    let mut names = NAMES.lock();
    if names.len() >= MAX_CACHED {
        names.clear();
    }
    let look_up = || {
        let name = match kind {
            OwnerKind::User => User::from_uid(id.into()).ok().flatten().map(|user| user.name),
            OwnerKind::Group => Group::from_gid(id.into()).ok().flatten().map(|group| group.name),
        };
        name.filter(|name| name.len() <= MAX_NAME).unwrap_or_else(|| id.to_string()).into_bytes()
    };
    names.entry((kind, id)).or_insert_with(look_up).clone()
}

/// The number for a name from Plan 9. A name that this system does not know gives the number of the
/// process's own user or group.
pub fn number(kind: OwnerKind, name: &[u8]) -> u32 {
    let own_id = || match kind {
        OwnerKind::User => Uid::effective().as_raw(),
        OwnerKind::Group => Gid::effective().as_raw(),
    };
    let look_up = || {
        let name = std::str::from_utf8(name).ok()?;
        let known = match kind {
            OwnerKind::User => User::from_name(name).ok().flatten().map(|user| user.uid.as_raw()),
            OwnerKind::Group => {
                Group::from_name(name).ok().flatten().map(|group| group.gid.as_raw())
            }
        };
        known.or(name.parse().ok())
    };
    let mut numbers = NUMBERS.lock();
    let key = (kind, name.to_vec());
    if name.len() > 255 || numbers.len() >= MAX_CACHED && !numbers.contains_key(&key) {
        return own_id();
    }
    *numbers.entry(key).or_insert_with(|| look_up().unwrap_or_else(own_id))
}
