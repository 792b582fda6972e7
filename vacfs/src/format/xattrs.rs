//! Extended attributes: in the record when they are few, else in a stream of their own.

use std::collections::BTreeMap;

use ventistore::codec::{Fields, Put};

use crate::error::{Error, Result};

/// The most encoded bytes that stay in the record.
pub const MAX_INLINE: usize = 256;
/// The most encoded bytes that one file's attributes may take together.
pub const MAX_TOTAL: usize = 1 << 20;
/// Keeps a directory's contents out of fossil's archives.
pub const NO_ARCHIVE: &[u8] = b"user.fossil.noarchive";

/// A file's extended attributes: their values, by name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Xattrs(pub BTreeMap<Vec<u8>, Vec<u8>>);

impl Xattrs {
    /// Parses what [`Xattrs::encode`] writes.
    pub fn decode(bytes: &[u8]) -> Result<Xattrs> {
        let mut fields = Fields::new(bytes, "an extended attribute");
        let mut all = BTreeMap::new();
        while !fields.rest().is_empty() {
            let name = fields.string()?;
            let len = fields.u32()?;
            if name.is_empty() || name.len() > 255 || name.contains(&0) {
                return Err(Error::damaged("an extended attribute has a bad name"));
            }
            all.insert(name.to_vec(), fields.bytes(len as usize)?.to_vec());
        }
        Ok(Xattrs(all))
    }

    /// The stored form: each name and value, in order of name.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        for (name, value) in &self.0 {
            out.put_string(name);
            out.put_u32(value.len() as u32);
            out.put(value);
        }
        out
    }

    /// The names as `listxattr` returns them.
    pub fn list(&self) -> Vec<u8> {
        self.0.keys().flat_map(|name| name.iter().copied().chain([0])).collect()
    }
}
