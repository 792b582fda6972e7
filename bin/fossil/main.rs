//! Mounts and controls a file system that remembers.

fn main() -> std::process::ExitCode {
    fossilfs::fossil::main()
}
