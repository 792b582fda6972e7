fn main() -> std::process::ExitCode {
    fossil::cli::flchk_main()
}
