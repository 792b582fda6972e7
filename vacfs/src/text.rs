//! File names as text that is safe to show.

/// Turns `bytes` into text that cannot control a terminal. Backslashes, control characters and bytes
/// that are not UTF-8 become `\xNN`, so different names stay different.
pub fn escape(bytes: &[u8]) -> String {
    let push_hex = |text: &mut String, bytes: &[u8]| {
        text.extend(bytes.iter().map(|byte| format!("\\x{byte:02x}")));
    };
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c.is_control() || c == '\\' {
                push_hex(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(c);
            }
        }
        push_hex(&mut text, chunk.invalid());
    }
    text
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_are_shown_harmless_and_distinct() {
        let name = b"h\xc3\xa9 \x1b[2J\n\xfe\\xfe\xc2\x9b";
        assert_eq!(super::escape(name), r"hé \x1b[2J\x0a\xfe\x5cxfe\xc2\x9b");
    }
}
