//! Checks and repairs a fossil disk.

fn main() -> std::process::ExitCode {
    fossilfs::flchk::main()
}
