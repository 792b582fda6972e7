//! Makes a fossil disk.

fn main() -> std::process::ExitCode {
    fossilfs::flfmt::main()
}
