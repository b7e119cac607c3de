fn main() -> std::process::ExitCode {
    awalad::main()
}
