//! Lists or extracts a vac archive.

fn main() -> std::process::ExitCode {
    fossilfs::archive::unvac_main()
}
