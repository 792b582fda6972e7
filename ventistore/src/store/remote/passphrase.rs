//! The remote's `key` object: the store's key, encrypted under a passphrase.
//!
//! The key is random, and the passphrase only wraps it. So the passphrase can change without anything being
//! uploaded again. The object has the same record three times, because one bad bit must not cost the whole store.

use std::sync::Arc;

use argon2::{Algorithm, Argon2, Params, Version};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use super::Remote;
use super::bucket::wait;
use crate::codec::{Fields, Put};
use crate::store::arena::{Id, random_bytes};
use crate::store::frame::{self, Magic};
use crate::{Error, Result};

const NAME: &str = "key";
const MAGIC: &Magic = b"Vkey";
const COPIES: usize = 3;
/// Argon2id's memory in KiB, its passes and its lanes: the second choice of RFC 9106.
const COST: [u32; 3] = [64 << 10, 3, 4];
/// A remote cannot make its reader spend more than this.
const MAX_COST: [u32; 3] = [2 << 20, 64, 64];

fn derive(passphrase: &str, salt: &[u8], [memory, passes, lanes]: [u32; 3]) -> Result<LessSafeKey> {
    let failed = |why: &dyn std::fmt::Display| {
        Error::damaged(format!("cannot derive a key from the passphrase: {why}"))
    };
    let params = Params::new(memory, passes, lanes, None).map_err(|why| failed(&why))?;
    let mut key = [0; 32];
    let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
    argon2.hash_password_into(passphrase.as_bytes(), salt, &mut key).map_err(|why| failed(&why))?;
    Ok(LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &key).map_err(|why| failed(&why))?))
}

/// Each salt gives a key that is used once, so the nonce can be fixed.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

/// The object for the text of a key file.
fn wrap(key: &str, passphrase: &str) -> Result<Vec<u8>> {
    let salt = random_bytes::<16>()?;
    let mut sealed = key.as_bytes().to_vec();
    derive(passphrase, &salt, COST)?
        .seal_in_place_append_tag(nonce(), Aad::from(MAGIC), &mut sealed)
        .map_err(|_| Error::damaged("cannot encrypt the key"))?;
    let record = frame::encode(MAGIC, 0, |body| {
        for cost in COST {
            body.put_u32(cost);
        }
        body.put(&salt);
        body.put(&sealed);
    });
    Ok(record.repeat(COPIES))
}

/// The text of the key file in an object. `None` if the passphrase is wrong.
pub(crate) fn unwrap(object: &[u8], passphrase: &str) -> Result<Option<String>> {
    let damaged = || {
        Error::damaged("the remote's `key` object is damaged; only the key file can open it now")
    };
    let mut records = object.chunks(object.len().div_ceil(COPIES).max(1));
    let whole = records.find_map(|record| frame::body(record, MAGIC, 0).transpose());
    let mut body: Fields = whole.ok_or_else(damaged)??;
    let cost = [body.u32()?, body.u32()?, body.u32()?];
    if cost.iter().zip(MAX_COST).any(|(cost, most)| *cost > most) {
        return Err(damaged());
    }
    let key = derive(passphrase, body.bytes(16)?, cost)?;
    let mut sealed = body.rest().to_vec();
    let opened = key.open_in_place(nonce(), Aad::from(MAGIC), &mut sealed).ok();
    Ok(opened.map(|text| String::from_utf8_lossy(text).into_owned()))
}

/// What a remote says of itself before it is opened.
pub(crate) struct Contents {
    pub id: Id,
    /// The value by which its key is known, if it is encrypted.
    pub key_check: Option<String>,
    /// Its `key` object, if it has a passphrase.
    pub wrapped_key: Option<Vec<u8>>,
}

impl Remote {
    async fn wrapped_key(&self) -> Result<Option<Vec<u8>>> {
        let bucket = self.bucket()?;
        let Some(size) = bucket.size(NAME).await? else { return Ok(None) };
        bucket.read(NAME, 0..size.min(4096)).await.map(Some)
    }

    /// `None` if it holds no store's copy.
    pub(crate) fn contents(self: Arc<Remote>) -> Result<Option<Contents>> {
        wait(async move {
            let Some(identity) = self.stored_identity().await? else { return Ok(None) };
            let wrapped_key = self.wrapped_key().await?;
            Ok(Some(Contents { id: identity.id, key_check: identity.key_check, wrapped_key }))
        })
    }

    /// Stores the text of the store's `key` file under `passphrase`, in place of any earlier one, and reads it back.
    pub(crate) fn set_passphrase(self: Arc<Remote>, key: &str, passphrase: &str) -> Result<()> {
        let object = wrap(key, passphrase)?;
        wait(async move {
            self.confirm().await?;
            self.bucket()?.overwrite(NAME, object.clone()).await?;
            if self.wrapped_key().await? == Some(object) { Ok(()) } else { Err(self.damaged(NAME)) }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_passphrase_opens_the_key_even_after_damage() {
        let mut object = wrap("the key", "correct horse").unwrap();
        assert_eq!(unwrap(&object, "correct horse ").unwrap(), None);
        let record = object.len() / COPIES;
        object[20] ^= 1;
        object[record + 5] ^= 1;
        assert_eq!(unwrap(&object, "correct horse").unwrap().unwrap(), "the key");
        object[2 * record + 40] ^= 1;
        for damaged in [&object[..], &[]] {
            assert!(unwrap(damaged, "correct horse").unwrap_err().to_string().contains("damaged"));
        }
    }
}
