//! POSIX ACLs. The kernel enforces them; it leaves to us inheriting them and keeping them in step with
//! the permission bits. They are stored as the kernel passes them, in extended attributes.

use vacfs::format::{Kind, Xattrs};
use vacfs::volume::NewFile;

use crate::error::{Errno, Result};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u8 = 0x01;
const NAMED_USER: u8 = 0x02;
const GROUP: u8 = 0x04;
const NAMED_GROUP: u8 = 0x08;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// Whom a rule is for.
pub enum Class {
    User(u32),
    OwningGroup,
    Group(u32),
    /// The owner, the mask or all others, which the permission bits mirror.
    Mirrored,
}

/// After the version come rules of a tag, permissions and an id, little-endian.
pub struct Acl(Vec<[u8; 8]>);

impl Acl {
    pub fn decode(bytes: &[u8]) -> Result<Acl> {
        match bytes.strip_prefix(&VERSION).map(<[u8]>::as_chunks) {
            Some((rules, [])) => Ok(Acl(rules.to_vec())),
            _ => Err(Errno::EINVAL.into()),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        [&VERSION, self.0.as_flattened()].concat()
    }

    /// Each rule's class and permissions.
    pub fn rules(&self) -> impl Iterator<Item = (Class, u16)> {
        self.0.iter().map(|&[tag, _, perm, _, id @ ..]| {
            let class = match tag {
                NAMED_USER => Class::User(u32::from_le_bytes(id)),
                GROUP => Class::OwningGroup,
                NAMED_GROUP => Class::Group(u32::from_le_bytes(id)),
                _ => Class::Mirrored,
            };
            (class, perm.into())
        })
    }

    /// Whether the permission bits say it all.
    pub fn is_trivial(&self) -> bool {
        self.0.iter().all(|rule| [OWNER, GROUP, OTHER].contains(&rule[0]))
    }

    /// The rules that the permission bits mirror, each with the shift of its three bits.
    fn mirrored(&mut self) -> impl Iterator<Item = (&mut u8, u16)> {
        let class = if self.0.iter().any(|rule| rule[0] == MASK) { MASK } else { GROUP };
        self.0.iter_mut().filter_map(move |[tag, _, perm, ..]| {
            let move_name =
                [(OWNER, 6), (class, 3), (OTHER, 0)].into_iter().find(|pair| pair.0 == *tag)?.1;
            Some((perm, move_name))
        })
    }

    pub fn perm(&mut self) -> u16 {
        self.mirrored().fold(0, |all, (perm, move_name)| all | u16::from(*perm & 7) << move_name)
    }

    pub fn set_perm(&mut self, bits: u16) {
        for (perm, move_name) in self.mirrored() {
            *perm = (bits >> move_name & 7) as u8;
        }
    }
}

/// The permissions and attributes of a new file in a directory with the attributes `parent`.
pub fn inherit(parent: &Xattrs, new: &NewFile) -> Result<(u16, Xattrs)> {
    let mut xattrs = Xattrs::default();
    let Some(default) = parent.0.get(DEFAULT).filter(|_| new.kind != Kind::Symlink) else {
        return Ok((new.perm & !new.umask, xattrs));
    };
    let mut acl = Acl::decode(default)?;
    let perm = new.perm & (acl.perm() | !0o777);
    acl.set_perm(perm);
    if !acl.is_trivial() {
        xattrs.0.insert(ACCESS.into(), acl.encode());
    }
    if new.kind == Kind::Directory {
        xattrs.0.insert(DEFAULT.into(), default.clone());
    }
    Ok((perm, xattrs))
}
