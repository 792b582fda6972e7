//! Stores files in Venti.

fn main() -> std::process::ExitCode {
    vacfs::tools::vac_main()
}
