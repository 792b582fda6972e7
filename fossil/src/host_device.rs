//! The file or block device of the host that a disk is in.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::sync::Arc;

use parking_lot::Mutex;
use ventistore::device::Device;

/// What direct I/O asks of offsets, lengths and memory.
const ALIGNMENT: usize = 4096;
const SPARE_BUFFERS: usize = 4;

pub struct HostDevice {
    file: Arc<File>,
    /// The same, read past the host's cache, if the host can do that.
    direct: Option<File>,
    buffers: Mutex<Vec<Vec<u8>>>,
    /// Whether a flush fails once the file has lost its last name. Nobody could mount it again.
    needs_name: bool,
}

impl HostDevice {
    pub fn new(file: Arc<File>, needs_name: bool) -> HostDevice {
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        let direct = File::options().read(true).custom_flags(libc::O_DIRECT).open(path).ok();
        HostDevice { file, direct, buffers: Mutex::default(), needs_name }
    }
}

impl Device for HostDevice {
    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn read(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        Device::read(&*self.file, offset, buf)
    }

    fn try_read(&self, offset: u64, buf: &mut [u8]) -> io::Result<bool> {
        self.file.try_read(offset, buf)
    }

    fn read_once(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let is_aligned =
            offset.is_multiple_of(ALIGNMENT as u64) && buf.len().is_multiple_of(ALIGNMENT);
        let Some(direct) = self.direct.as_ref().filter(|_| is_aligned) else {
            return self.read(offset, buf);
        };
        let mut bytes = self.buffers.lock().pop().unwrap_or_default();
        bytes.resize(bytes.len().max(buf.len() + ALIGNMENT), 0);
        let start = bytes.as_ptr().align_offset(ALIGNMENT);
        let aligned = &mut bytes[start..][..buf.len()];
        let outcome = direct.read_exact_at(aligned, offset).map(|()| buf.copy_from_slice(aligned));
        let mut buffers = self.buffers.lock();
        if buffers.len() < SPARE_BUFFERS {
            buffers.push(bytes);
        }
        drop(buffers);
        outcome.or_else(|_| self.read(offset, buf))
    }

    fn write(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        Device::write(&*self.file, offset, parts)
    }

    fn flush(&self) -> io::Result<()> {
        Device::flush(&*self.file)?;
        if !self.needs_name || self.file.metadata()?.nlink() > 0 {
            return Ok(());
        }
        Err(io::Error::other(format!(
            "the file was deleted or replaced while it was mounted. Before you unmount, copy your \
             files out, or save the disk with `cp /proc/{}/fd/{} NEW.disk`",
            std::process::id(),
            self.file.as_raw_fd()
        )))
    }

    fn begin_flush(&self, offset: u64, len: u64) {
        self.file.begin_flush(offset, len);
    }

    fn reserve(&self, offset: u64, len: u64) -> io::Result<()> {
        self.file.reserve(offset, len)
    }

    fn discard(&self, offset: u64, len: u64) {
        self.file.discard(offset, len);
    }
}
