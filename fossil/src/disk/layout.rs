//! Where things are on the disk, and the header that says so. `docs/disk-format.md` has the bytes.

use ventistore::MAX_BLOCK;
use ventistore::codec::{Fields, Put};
use ventistore::device::Device;
use xxhash_rust::xxh3::xxh3_64;

use super::label::{BlockAddr, Label};
use crate::error::{Error, Result};

/// The format that this program writes, and the newest that it reads.
pub const VERSION: u16 = 2;
/// The header has not changed since the first format. The superblocks say which format a disk has.
const HEADER_VERSION: u16 = 1;
pub const MIN_BLOCK: usize = 1024;
/// The header, each copy of a superblock and each page of labels take this much.
pub const PAGE: usize = 4096;
/// Blocks come in chunks of this many, each after its labels, so that a disk grows at its end.
pub const CHUNK: u32 = 1024;
/// A disk with fewer blocks would be little but reserve.
pub const MIN_BLOCKS: u32 = 256;

const MAGIC: &[u8; 8] = b"FOSSILFS";
const FIRST_CHUNK: u64 = 64 << 10;
const LABEL_BYTES: u64 = CHUNK as u64 * Label::LEN as u64;

/// Where the labels and blocks of a disk lie.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub(crate) block_size: usize,
}

/// Wraps `body` as a page with a magic number, the version and a checksum.
pub fn encode_page(magic: &[u8; 8], version: u16, body: &[u8]) -> Result<Vec<u8>> {
    let mut page = magic.to_vec();
    page.put_u16(version);
    page.put_string(body);
    page.put_u64(xxh3_64(&page));
    if page.len() > PAGE {
        return Err(Error::invalid("the disk's settings are too long for its superblock"));
    }
    page.resize(PAGE, 0);
    Ok(page)
}

/// The version and body of a page from [`encode_page`], if it is whole.
pub fn decode_page<'a>(magic: &[u8; 8], page: &'a [u8]) -> Option<(u16, &'a [u8])> {
    let mut fields = Fields::new(page.strip_prefix(magic)?, "a page");
    let version = fields.u16().ok()?;
    let body = fields.string().ok()?;
    let covered = &page[..page.len() - fields.rest().len()];
    (fields.u64().ok()? == xxh3_64(covered)).then_some((version, body))
}

pub fn check_version(name: &str, version: u16) -> Result<()> {
    if version > VERSION {
        return Err(Error::invalid(format!(
            "{name} has format version {version}, and this program knows versions up to {VERSION}; \
             use a newer release"
        )));
    }
    Ok(())
}

impl Layout {
    /// Fails unless `block_size` is one that a disk can have.
    pub fn new(block_size: usize) -> Result<Layout> {
        if !(MIN_BLOCK..=MAX_BLOCK).contains(&block_size) || !block_size.is_multiple_of(512) {
            return Err(Error::invalid(format!(
                "{block_size} is no block size: give a multiple of 512 from 1k to 56k"
            )));
        }
        Ok(Layout { block_size })
    }

    /// Both copies of the header, which lie at offset 0.
    pub(crate) fn header(&self) -> Result<Vec<u8>> {
        Ok(encode_page(MAGIC, HEADER_VERSION, &(self.block_size as u32).to_be_bytes())?.repeat(2))
    }

    pub(crate) fn read(device: &dyn Device, name: &str) -> Result<Layout> {
        let mut pages = vec![0; 2 * PAGE];
        match device.read(0, &mut pages) {
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => pages.clear(),
            other => other.map_err(|e| ventistore::Error::io(format!("reading {name}"), e))?,
        }
        let Some((version, body)) = pages.chunks(PAGE).find_map(|page| decode_page(MAGIC, page))
        else {
            if pages.chunks(PAGE).any(|page| page.starts_with(MAGIC)) {
                return Err(Error::damaged(format!(
                    "both copies of the header of {name} are damaged"
                )));
            }
            return Err(Error::invalid(format!(
                "{name} is not a fossil disk; check the path (flfmt makes disks)"
            )));
        };
        check_version(name, version)?;
        Layout::new(Fields::new(body, "the header").u32()? as usize)
    }

    /// The offset of the slot, of two copies, for the superblock of this commit.
    pub(crate) fn superblock(commit: u64) -> u64 {
        (2 + commit % 2 * 2) * PAGE as u64
    }

    pub(crate) fn chunk(&self, chunk: u32) -> u64 {
        FIRST_CHUNK + u64::from(chunk) * (LABEL_BYTES + u64::from(CHUNK) * self.block_size as u64)
    }

    pub(crate) fn label(&self, addr: BlockAddr) -> u64 {
        self.chunk(addr.0 / CHUNK) + u64::from(addr.0 % CHUNK) * Label::LEN as u64
    }

    pub(crate) fn block(&self, addr: BlockAddr) -> u64 {
        self.chunk(addr.0 / CHUNK)
            + LABEL_BYTES
            + u64::from(addr.0 % CHUNK) * self.block_size as u64
    }

    /// The size of a disk with this many blocks.
    pub(crate) fn size_of(&self, blocks: u32) -> u64 {
        self.block(BlockAddr(blocks.saturating_sub(1))) + self.block_size as u64
    }

    /// The number of blocks that a disk of `size` bytes holds.
    pub fn blocks_in(&self, size: u64) -> Result<u32> {
        let room = size.saturating_sub(FIRST_CHUNK);
        let stride = self.chunk(1) - FIRST_CHUNK;
        let last = (room % stride).saturating_sub(LABEL_BYTES) / self.block_size as u64;
        match room / stride * u64::from(CHUNK) + last {
            blocks if blocks < MIN_BLOCKS.into() => Err(Error::invalid(format!(
                "a disk of {size} bytes is too small: it needs at least {}",
                self.size_of(MIN_BLOCKS)
            ))),
            blocks => Ok(blocks.min((u32::MAX - 2 * CHUNK).into()) as u32),
        }
    }
}
