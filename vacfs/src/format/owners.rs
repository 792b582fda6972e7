//! Owners by name, as Plan 9 has them, and by number, as Unix has. Look-ups are remembered.

use std::collections::BTreeMap;

use nix::unistd::{Gid, Group, Uid, User};
use parking_lot::Mutex;

/// The longest name that we write. A longer one is written as its number.
pub const MAX_NAME: usize = 32;
/// An archive can hold any number of names; the system is asked about this many.
const MAX_ASKED: usize = 4096;

static NAMES: Mutex<BTreeMap<(Who, u32), Vec<u8>>> = Mutex::new(BTreeMap::new());
static NUMBERS: Mutex<BTreeMap<(Who, Vec<u8>), u32>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Who {
    User,
    Group,
}

/// The name of a user or group, or its number in decimal.
pub fn name(who: Who, id: u32) -> Vec<u8> {
    let mut names = NAMES.lock();
    if names.len() >= MAX_ASKED {
        names.clear();
    }
    let ask = || {
        let name = match who {
            Who::User => User::from_uid(id.into()).ok().flatten().map(|user| user.name),
            Who::Group => Group::from_gid(id.into()).ok().flatten().map(|group| group.name),
        };
        name.filter(|name| name.len() <= MAX_NAME).unwrap_or_else(|| id.to_string()).into_bytes()
    };
    names.entry((who, id)).or_insert_with(ask).clone()
}

/// The number for a name from Plan 9. A name that is unknown here means whoever is reading.
pub fn number(who: Who, name: &[u8]) -> u32 {
    let reader = || match who {
        Who::User => Uid::effective().as_raw(),
        Who::Group => Gid::effective().as_raw(),
    };
    let ask = || {
        let name = std::str::from_utf8(name).ok()?;
        let known = match who {
            Who::User => User::from_name(name).ok().flatten().map(|user| user.uid.as_raw()),
            Who::Group => Group::from_name(name).ok().flatten().map(|group| group.gid.as_raw()),
        };
        known.or(name.parse().ok())
    };
    let mut numbers = NUMBERS.lock();
    let key = (who, name.to_vec());
    if name.len() > 255 || numbers.len() >= MAX_ASKED && !numbers.contains_key(&key) {
        return reader();
    }
    *numbers.entry(key).or_insert_with(|| ask().unwrap_or_else(reader))
}
