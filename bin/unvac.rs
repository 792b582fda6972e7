//! Lists or extracts a vac archive.

fn main() -> std::process::ExitCode {
    vacfs::tools::unvac_main()
}
