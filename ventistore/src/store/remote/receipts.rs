//! The file `receipts`, which has the fingerprint that each arena had in the bucket when its upload
//! was verified. While that is the same, the arena need not be downloaded to trust it.
//!
//! The file is never flushed. A receipt that is lost or damaged only costs a download.

use super::layout::Layout;
use crate::store::dir::StoreDir;

const NAME: &str = "receipts";

fn offset(layout: &Layout) -> u64 {
    u64::from(layout.arena) * 8
}

pub(super) fn save(top: &dyn StoreDir, layout: &Layout) {
    if let Some(fingerprint) = layout.fingerprint {
        let _ = top
            .create(NAME)
            .and_then(|file| file.write(offset(layout), &[&fingerprint.to_be_bytes()]));
    }
}

pub(super) fn matches(top: &dyn StoreDir, layout: &Layout) -> bool {
    let saved = || top.open(NAME).and_then(|file| file.read_up_to(offset(layout), 8));
    layout.fingerprint.is_some_and(|print| saved().is_ok_and(|saved| saved == print.to_be_bytes()))
}
