//! Finds the one flipped bit that keeps an AES-GCM message from matching its tag.
//!
//! A tag is a polynomial in a secret H, whose coefficients are the message's 16-byte blocks. So
//! flipping bit j of the k-th block from the end changes the tag by x^j · H^(k+1), whatever the
//! message is. Trying all those products is much faster than computing a tag for each bit.

const BLOCK: usize = 16;

/// Multiplies by x in GCM's field, where the highest bit of the integer is x^0.
fn times_x(value: u128) -> u128 {
    (value >> 1) ^ ((value & 1).wrapping_neg() & (0xe1 << 120))
}

fn multiply(a: u128, mut b: u128) -> u128 {
    let mut product = 0;
    for bit in (0..128).rev() {
        product ^= ((a >> bit) & 1).wrapping_neg() & b;
        b = times_x(b);
    }
    product
}

/// The number of the bit, counted from the top of the first byte, whose flip changes the tag of a
/// message of `len` bytes by `difference`. `tag_of` gives the tag of any plaintext under one key and
/// nonce. The caller must still verify the mended message.
pub(super) fn locate(
    len: usize,
    difference: u128,
    tag_of: impl Fn(&mut [u8]) -> Option<u128>,
) -> Option<usize> {
    let change_by = |byte: usize| {
        let mut probe = [0; 2 * BLOCK];
        probe[byte] = 0x80;
        Some(tag_of(&mut probe)? ^ tag_of(&mut [0; 2 * BLOCK])?)
    };
    let h_squared = change_by(BLOCK)?;
    let mut powers = [h_squared, change_by(0)?];
    for block in (0..len.div_ceil(BLOCK)).rev() {
        let mut change = powers[0];
        for bit in 0..128 {
            if change == difference {
                return Some(block * 128 + bit).filter(|bit| bit / 8 < len);
            }
            change = times_x(change);
        }
        powers = [powers[1], multiply(powers[0], h_squared)];
    }
    None
}
