//! Passes on the changes that no system call made: to the kernel, and to the programs that watch with inotify.

use std::sync::mpsc;

use vacfs::mount::Kernel;
use vacfs::volume::Change;

use crate::live::Invalidation;
use crate::mount_layout::MountLayout;

pub enum Notification {
    Changed(Invalidation),
    /// Dropped once the kernel and the watchers have been told of all that was sent before it.
    Barrier(mpsc::Sender<()>),
}

/// Runs until `inbox` has no sender. The kernel may make a notice wait for a request, so no request may wait for this.
pub fn deliver(kernel: &Kernel, layout: MountLayout, inbox: mpsc::Receiver<Notification>) {
    let mut for_watchers = Vec::new();
    for notification in inbox {
        match notification {
            Notification::Changed(Invalidation::Name(dir, name)) => {
                kernel.name_changed(layout.swap(dir), &layout.shown_name(dir, &name))
            }
            Notification::Changed(Invalidation::File(ino)) => kernel.file_changed(layout.swap(ino)),
            Notification::Changed(Invalidation::Bytes(ino, range)) => {
                kernel.bytes_changed(layout.swap(ino), range)
            }
            Notification::Changed(Invalidation::Restored(Change { dir, name, kind }, deleted)) => {
                let name = layout.shown_name(dir, &name).into_owned();
                let change = Change { dir: layout.swap(dir), name, kind };
                if let Some(file) = deleted {
                    kernel.file_deleted(change.dir, &change.name, file);
                }
                for_watchers.push(change);
            }
            Notification::Barrier(_) if for_watchers.is_empty() => {}
            Notification::Barrier(barrier) => {
                // This takes some calls for each change, and must not delay later notices.
                let changes = std::mem::take(&mut for_watchers);
                let kernel = kernel.clone();
                let warn = |error| tracing::warn!("cannot tell watchers of a restore: {error}");
                let tell = move || {
                    kernel.tell_watchers(&changes).unwrap_or_else(warn);
                    drop(barrier);
                };
                std::thread::Builder::new()
                    .name("watchers".into())
                    .spawn(tell)
                    .map_or_else(warn, drop);
            }
        }
    }
}
