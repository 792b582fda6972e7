//! What we ask of the kernel when a mount starts, and what it turns out to support.

use fuser::{InitFlags, KernelConfig};

const MAX_TRANSFER: u32 = 1 << 20;

/// Turns on the features that we use. Returns all that the kernel offers.
pub(super) fn negotiate(config: &mut KernelConfig, writeback: bool) -> std::io::Result<InitFlags> {
    let mut needed =
        InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_POSIX_ACL | InitFlags::FUSE_DONT_MASK;
    needed.set(InitFlags::FUSE_WRITEBACK_CACHE, writeback);
    let wanted = InitFlags::FUSE_PARALLEL_DIROPS
        | InitFlags::FUSE_CACHE_SYMLINKS
        | InitFlags::FUSE_HANDLE_KILLPRIV_V2
        | InitFlags::FUSE_ASYNC_DIO;
    let offered = config.capabilities();
    config.add_capabilities(needed | wanted & offered).map_err(|missing| {
        std::io::Error::other(format!("this kernel's FUSE lacks {missing:?}; Linux 5.11 has all"))
    })?;
    // These calls fail only for values out of range. With no limit on background requests,
    // those stay in order with all other requests. `Mappings::flush` relies on that order.
    let _ = config.set_max_write(MAX_TRANSFER);
    let _ = config.set_max_background(u16::MAX);
    Ok(offered)
}

/// Whether it is safe to put a file's content in the kernel's cache. Before Linux 6.12, the kernel may
/// leave the rest of the last page unzeroed. The flag tested here came with that version.
pub(super) fn can_preload(offered: InitFlags) -> bool {
    offered.contains(InitFlags::FUSE_ALLOW_IDMAP)
}
