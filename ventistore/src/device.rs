//! Storage behind a small trait, so that tests can cut the power.

use std::fs::File;
use std::io::{self, IoSlice, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};

/// The most slices that Linux takes in one call.
const MAX_SLICES: usize = 1024;

/// An array of bytes in persistent storage, such as a file or a disk.
///
/// Until [`Device::flush`] returns, any of the 512-byte sectors written since the last flush may or
/// may not be stored. No sector is ever stored in part.
pub trait Device: Send + Sync {
    /// The length in bytes.
    fn size(&self) -> io::Result<u64>;

    /// Fills all of `buf`.
    fn read(&self, offset: u64, buf: &mut [u8]) -> io::Result<()>;

    /// As [`Device::read`], if the bytes are in memory. Otherwise it starts to read them, and returns false.
    fn try_read(&self, offset: u64, buf: &mut [u8]) -> io::Result<bool> {
        self.read(offset, buf).map(|()| true)
    }

    /// As [`Device::read`], for bytes that the host need not keep in memory.
    fn read_once(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.read(offset, buf)
    }

    /// Writes all of `parts`, one after the other.
    fn write(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()>;

    /// Returns once all earlier writes would survive a power cut.
    fn flush(&self) -> io::Result<()>;

    /// Hints that this range will soon be flushed, so the device can start to store it. This
    /// guarantees nothing.
    fn begin_flush(&self, _offset: u64, _len: u64) {}

    /// Makes sure that writes to this range will not fail for lack of space.
    fn reserve(&self, offset: u64, len: u64) -> io::Result<()>;

    /// Says that the range's contents are no longer needed. It undoes [`Device::reserve`].
    fn discard(&self, _offset: u64, _len: u64) {}
}

impl Device for File {
    fn size(&self) -> io::Result<u64> {
        // A block device's metadata says 0.
        Seek::seek(&mut &*self, SeekFrom::End(0))
    }

    fn read(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(buf, offset)
    }

    fn try_read(&self, offset: u64, buf: &mut [u8]) -> io::Result<bool> {
        let slice = libc::iovec { iov_base: buf.as_mut_ptr().cast(), iov_len: buf.len() };
        // SAFETY: the descriptor is open, and `slice` is memory that nothing else uses during the call.
        let read =
            unsafe { libc::preadv2(self.as_raw_fd(), &slice, 1, offset as _, libc::RWF_NOWAIT) };
        match Errno::result(read) {
            Ok(len) => Ok(len as usize == buf.len()),
            Err(Errno::EAGAIN) => Ok(false),
            // Not every file system can tell.
            Err(_) => self.read_exact_at(buf, offset).map(|()| true),
        }
    }

    fn write(&self, mut offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let mut slices: Vec<IoSlice> =
            parts.iter().filter(|part| !part.is_empty()).map(|part| IoSlice::new(part)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            match nix::sys::uio::pwritev(self, &rest[..rest.len().min(MAX_SLICES)], offset as i64) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => {
                    offset += written as u64;
                    IoSlice::advance_slices(&mut rest, written);
                }
                Err(Errno::EINTR) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn begin_flush(&self, offset: u64, len: u64) {
        // This flag alone does not wait, so any write error is left for the flush to report.
        // SAFETY: the call takes a descriptor that is open, and no memory.
        unsafe {
            libc::sync_file_range(
                self.as_raw_fd(),
                offset as _,
                len as _,
                libc::SYNC_FILE_RANGE_WRITE,
            )
        };
    }

    fn reserve(&self, offset: u64, len: u64) -> io::Result<()> {
        match fallocate(self, FallocateFlags::empty(), offset as i64, len as i64) {
            // Block devices need no reservation, and some file systems have none to give.
            Ok(()) | Err(Errno::EOPNOTSUPP | Errno::ENODEV | Errno::EINVAL) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    fn discard(&self, offset: u64, len: u64) {
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        // A range that cannot be punched only keeps its space.
        let _ = fallocate(self, punch, offset as i64, len as i64);
    }
}
