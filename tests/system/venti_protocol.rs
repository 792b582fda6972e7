//! The server as other programs see it: the protocol byte by byte, its limits, TLS and HTTP.

use std::io::Write;
use std::net::TcpStream;

use ventistore::{MAX_BLOCK, Score};

use crate::harness::blocks::{archive, block, client, store, verify};
use crate::harness::wire::Wire;
use crate::harness::{ANY_PORT, Run, Sandbox, assert_contains, eventually};

fn tread(tag: u8, data: &[u8], kind: u8, count: &[u8]) -> Vec<u8> {
    [&[12, tag], &Score::of(data).0[..], &[kind, 0], count].concat()
}

fn twrite(tag: u8, data: &[u8], kind: u8) -> Vec<u8> {
    [&[14, tag, kind, 0, 0, 0], data].concat()
}

#[track_caller]
fn refused(reply: Vec<u8>, why: &str) {
    assert_eq!((reply[0], usize::from(reply[3]) + 4), (1, reply.len()));
    assert_contains(&String::from_utf8_lossy(&reply), why);
}

#[test]
fn both_versions_are_spoken_to_the_byte() {
    let sandbox = Sandbox::new();
    let server = sandbox.serve("store", &[]);
    for version in ["02", "04"] {
        let mut wire = Wire::dial(server.addr(), version);
        let data = version.as_bytes();
        assert_eq!(wire.call(&[2, 9]), [3, 9]);
        refused(wire.call(&tread(1, data, 13, &[1, 0])), "no block");
        assert_eq!(wire.call(&twrite(2, data, 13)), [&[15, 2], &Score::of(data).0[..]].concat());
        assert_eq!(wire.call(&tread(3, data, 13, &[0, 2])), [&[13, 3], data].concat());
        assert_eq!(wire.call(&tread(3, data, 13, &[0, 1, 0, 0])), [&[13, 3], data].concat());
        assert_eq!(wire.call(&tread(4, b"", 13, &[0, 0])), [13, 4]);
        refused(wire.call(&tread(5, data, 13, &[0, 1])), "has 2 bytes");
        refused(wire.call(&tread(5, data, 2, &[1, 0])), "no block");
        refused(wire.call(&twrite(6, data, 10)), "unknown block type");
        refused(wire.call(&twrite(6, &[1; MAX_BLOCK + 1], 13)), "57345 bytes");
        assert_eq!(wire.call(&twrite(6, &[1; MAX_BLOCK], 13))[0], 15);
        refused(wire.call(&[99, 7]), "unknown request");
        wire.send(&[16, 8]);
        assert_eq!(wire.call(&[6, 0]), [17, 8]);
        assert!(wire.is_dropped());
    }
}

#[test]
fn read_only_listeners_refuse_writes() {
    let sandbox = Sandbox::new();
    let dir = sandbox.path_str("store");
    let socket = format!("unix!{}", sandbox.path_str("s"));
    let server = sandbox.serve(&dir, &["-a", &socket, "--read-only-addr", ANY_PORT]);
    store(&client(&socket), 0..3).unwrap();
    assert_contains(&store(&client(&server.addrs[2]), 3..4).unwrap_err().to_string(), "read-only");
    verify(&client(&server.addrs[2]), 0..3);
    assert!(!server.log().contains("anyone"));
    server.stop();

    let server = sandbox.serve(&dir, &["-r"]);
    for addr in [server.addr(), &dir] {
        assert_contains(&store(&client(addr), 3..4).unwrap_err().to_string(), "read-only");
        verify(&client(addr), 0..3);
    }
}

#[test]
fn a_crowd_of_slow_and_broken_clients_starves_nobody() {
    let sandbox = Sandbox::new();
    let server = sandbox.serve("store", &[]);
    let large = [7; MAX_BLOCK];
    Wire::dial(server.addr(), "04").call(&twrite(0, &large, 13));
    let misbehave = |n: usize| {
        if n.is_multiple_of(5) {
            return Wire::greet(TcpStream::connect(server.addr()).unwrap(), "04").unwrap();
        }
        let mut wire = Wire::dial(server.addr(), "04");
        match n % 5 {
            // Asks for 14 MB, and takes none of it.
            1 => {
                for tag in 0..=255 {
                    wire.send(&tread(tag, &large, 13, &[255, 255]));
                }
            }
            2 => wire.stream.write_all(&[&[0, 0, 255, 255], &large[..]].concat()).unwrap(),
            3 => wire.stream.write_all(&[255; 4]).unwrap(),
            _ => wire.send(&[12]),
        }
        wire
    };
    let mut clients: Vec<Wire> = (0..500).map(misbehave).collect();
    store(&server.client(), 0..2000).unwrap();
    verify(&server.client(), 0..2000);
    assert!(server.memory("VmHWM") < 256 << 20);
    // No hello, an absurd length, and a message that is cut short.
    assert!([0, 3, 4].iter().all(|&n| clients[n].is_dropped()));
    server.stop();
}

#[test]
fn each_listener_has_its_own_limit() {
    let sandbox = Sandbox::new();
    let server = sandbox.serve("store", &["--max-connections", "2"]);
    let two = [(); 2].map(|()| Wire::dial(server.addr(), "04"));
    assert!(Wire::try_dial(server.addr(), "04").is_none());
    store(&client(&sandbox.path_str("store")), 0..1).unwrap();
    drop(two);
    verify(&server.client(), 0..1);
}

#[test]
fn sigterm_syncs_what_nobody_synced() {
    let sandbox = Sandbox::new();
    let server = sandbox.serve("store", &[]);
    let mut wire = Wire::dial(server.addr(), "02");
    wire.call(&twrite(0, &block(0), 13));
    server.stop();
    verify(&client(&sandbox.path_str("store")), 0..1);
}

#[test]
fn the_status_pages_show_no_score_and_escape_their_text() {
    let sandbox = Sandbox::new();
    let server = sandbox.serve("<b>&", &["--http", ANY_PORT, "--arena-size", "64k"]);
    let root = archive(&server.client(), "<script>", 0..40, None);
    let page = server.http("GET /?x");
    for text in ["200 OK", "Healthy", "&#60;b&#62;&#38;", "0000000000<td>sealed"] {
        assert_contains(&page, text);
    }
    assert!(!page.contains("<script>") && !page.contains(&root.to_string()[..8]));
    assert_eq!([server.metric("blocks"), server.metric("syncs_total")], [43, 1]);
    assert!(server.http("GET /health").ends_with("\r\n\r\nok\n"));
    assert!(server.http("HEAD /health").ends_with("\r\n\r\n"));
    for (request, status) in [("GET /x", "404"), ("POST /", "405"), ("\x01", "400")] {
        assert_contains(&server.http(request), &format!("HTTP/1.1 {status}"));
    }
}

#[test]
fn tls_lets_in_known_clients_only_with_their_own_rights() {
    let sandbox = Sandbox::new();
    let certs = sandbox.path_str("certs");
    let other = sandbox.path_str("other");
    let files = sandbox.venti(&["certs", &certs, "--writer", "desk", "--reader", "kiosk"]).ok();
    let (desk, kiosk) = files.split_once('\n').unwrap();
    let stranger = sandbox.venti(&["certs", &other, "--writer", "desk"]).ok();
    let listen = ["-a", "tls!127.0.0.1!0", "--certs", &certs];
    let server = sandbox.serve("store", &listen);
    let with = |file: &str, args: &[&str]| {
        let mut command = sandbox.venti(args);
        command.args(["-h", &server.addrs[1]]).env("VENTI_TLS", file);
        command
    };
    let score = with(desk, &["write"]).ok_with(b"secret");
    assert_eq!(with(kiosk, &["read", &score]).ok(), "secret");
    assert_contains(&with(kiosk, &["write"]).exits_with(1, b"x"), "read-only");
    with(desk, &["bench", "--size", "8M"]).ok();

    // A client that does not know the server, one that the server does not know, and no TLS.
    let text = |path: &str| std::fs::read_to_string(path).unwrap();
    let last = |text: &str| text.rfind("-----BEGIN").unwrap();
    let theirs = text(&stranger);
    let ours = text(desk);
    let mixed = sandbox.path_str("mixed.pem");
    std::fs::write(&mixed, [&theirs[..last(&theirs)], &ours[last(&ours)..]].concat()).unwrap();
    for file in [&stranger, &mixed] {
        assert_contains(&with(file, &["read", &score]).exits(1), "certificates");
    }
    let plain = server.addrs[1].replace("tls!", "tcp!");
    assert!(!sandbox.venti(&["read", "-h", &plain, &score]).exits(1).contains("secret"));
    sandbox.venti_fails(&["sync", "-h", &server.addrs[1]], "tls/127.0.0.1.pem");

    // Clients come and go while the server runs, and their files may pass through Windows.
    let late = sandbox.venti(&["certs", &certs, "--writer", "late"]).ok();
    std::fs::write(&late, format!("\u{feff}{}", text(&late).replace('\n', " \r\n"))).unwrap();
    std::fs::remove_file(format!("{certs}/writers/desk.crt")).unwrap();
    eventually("the new client is in", || with(&late, &["sync"]).run().status.success());
    assert_contains(&with(desk, &["read", &score]).exits(1), "certificates");
    sandbox.venti_fails(&["certs", &certs, "--reader", "late"], "known already");
}
