//! Mounts a vac archive.

fn main() -> std::process::ExitCode {
    fossilfs::archive::vacfs_main()
}
