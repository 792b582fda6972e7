//! Mounts a vac archive.

fn main() -> std::process::ExitCode {
    vacfs::tools::vacfs_main()
}
