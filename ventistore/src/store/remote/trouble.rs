//! Why uploads last failed. It is kept in the store's file `trouble` until a round succeeds, so that
//! a server that has just started knows it too.

use crate::store::dir::StoreDir;
use crate::{Error, Result};

const NAME: &str = "trouble";

pub(crate) fn load(top: &(dyn StoreDir + 'static)) -> Option<Error> {
    let bytes = top.read_small(NAME).ok()??;
    Some(Error::Unreachable(crate::text::printable(String::from_utf8_lossy(&bytes).trim_end())))
}

/// Records the trouble, or that there is none.
pub(crate) fn save(top: &(dyn StoreDir + 'static), trouble: Option<&Error>) -> Result<()> {
    let text = trouble.map(Error::to_string);
    let error_for = top.error_for(NAME);
    match text {
        _ if text == load(top).map(|known| known.to_string()) => Ok(()),
        Some(text) => {
            top.publish(NAME, |file| file.write(0, &[text.as_bytes(), b"\n"]).map_err(error_for))
        }
        None => top.remove(NAME).map_err(error_for),
    }
}
