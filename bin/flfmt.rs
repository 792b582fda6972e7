fn main() -> std::process::ExitCode {
    fossil::cli::flfmt_main()
}
