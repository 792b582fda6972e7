//! Extended attributes and ACLs.

use std::collections::BTreeMap;
use std::path::Path;

use rustix::fs::XattrFlags;

/// An ACL as the kernel takes it: the owner, `user`, the group, the mask and others.
pub fn acl(user: u32, [owner, named, group, mask, other]: [u16; 5]) -> Vec<u8> {
    let rules = [
        (1u16, owner, u32::MAX),
        (2, named, user),
        (4, group, u32::MAX),
        (0x10, mask, u32::MAX),
        (0x20, other, u32::MAX),
    ];
    let rule = |(tag, perm, id): (u16, u16, u32)| {
        [&tag.to_le_bytes()[..], &perm.to_le_bytes(), &id.to_le_bytes()].concat()
    };
    2u32.to_le_bytes().into_iter().chain(rules.into_iter().flat_map(rule)).collect()
}

pub fn set_xattr(path: impl AsRef<Path>, name: &str, value: &[u8]) -> rustix::io::Result<()> {
    rustix::fs::lsetxattr(path.as_ref(), name, value, XattrFlags::empty())
}

pub fn xattrs(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut list = vec![0; 1 << 16];
    let len = rustix::fs::llistxattr(path, &mut list[..]).unwrap();
    let get = |name: &[u8]| {
        let mut value = vec![0; 1 << 16];
        let len = rustix::fs::lgetxattr(path, name, &mut value[..]).unwrap();
        (String::from_utf8_lossy(name).into_owned(), value[..len].to_vec())
    };
    list[..len].split(|&b| b == 0).filter(|name| !name.is_empty()).map(get).collect()
}
